"""Advice that names whole Python arguments, as the flags that can be typed in their place."""

import re

_ON_A_SPHERE = r"coords=\('([\w.-]+)', '([\w.-]+)'\), metric='sphere', nugget=True\)\}"
_FLAGS = {
    r"cov=\{'([\w.-]+)': Matern\(" + _ON_A_SPHERE: r"--cov \1=matern:coords=\2+\3:sphere:nugget",
    r"cov=\{'([\w.-]+)': Matern\(None, " + _ON_A_SPHERE: (
        r"--cov \1=matern:free:coords=\2+\3:sphere:nugget"
    ),
    r"""cov=\{'([\w.-]+)': "(\w+)"\}""": r"--cov \1=\2",
    r"Matern\(None, nugget=True\)": "matern:free:nugget",
    r"(?<=[Tt]ry |add | or )patterns=(\d+)": r"--patterns \1",
    r"(?<=[Tt]ry | or )patterns=(?= )": "--patterns",
    r"(?<=[Tt]ry | or )noise=True": "--noise",
    r'(?<=[Tt]ry | or )family="student"': "--family student",
    r"`fit\.check\(y\)`, or (`dask-anorm check`),": r"\1",
}


def as_flags(text: str) -> str:
    """Such as "--patterns 10" for "patterns=10"."""
    for pattern, flags in _FLAGS.items():
        text = re.sub(pattern, flags, text)
    return text
