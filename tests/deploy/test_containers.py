"""What can be checked of the container recipes without a container engine."""

import importlib.util
from pathlib import Path

import click
import pytest
import yaml
from distributed.cli import dask_scheduler, dask_worker

from dask_anorm._cli.main import main

DEPLOY = Path(__file__).parents[2] / "deploy"
JOB = yaml.safe_load((DEPLOY / "kubernetes/daskjob.yaml").read_text())
COMPOSE = yaml.safe_load((DEPLOY / "docker/compose.yaml").read_text())
CLUSTER = JOB["spec"]["cluster"]["spec"]


def arguments(pod):
    return pod["spec"]["containers"][0]["args"]


def closed(schema):
    """A schema that refuses unknown fields, which Kubernetes would drop without a word."""
    if "properties" in schema:
        fields = {name: closed(each) for name, each in schema["properties"].items()}
        return {"additionalProperties": False} | schema | {"properties": fields}
    return schema | {"items": closed(schema["items"])} if "items" in schema else schema


def test_the_job_fits_the_operators_schema():
    jsonschema = pytest.importorskip("jsonschema")
    if not (package := importlib.util.find_spec("dask_kubernetes")):
        pytest.skip("needs dask-kubernetes")
    (file,) = Path(package.origin).parent.glob("operator/deployment/helm/*/crds/daskjob.yaml")
    loader = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
    definition = yaml.load(file.read_text(), loader)["spec"]
    (version,) = definition["versions"]
    assert JOB["apiVersion"] == f"{definition['group']}/{version['name']}"
    assert JOB["kind"] == definition["names"]["kind"]
    schema = closed(version["schema"]["openAPIV3Schema"]["properties"]["spec"])
    validator = jsonschema.Draft4Validator(schema)
    validator.validate(JOB["spec"])
    misspelt = {"spec": JOB["spec"]["job"]["spec"] | {"volume": []}}
    assert not validator.is_valid(JOB["spec"] | {"job": misspelt})


def test_the_service_selects_the_jobs_scheduler():
    service = CLUSTER["scheduler"]["service"]
    assert service["selector"]["dask.org/cluster-name"] == JOB["metadata"]["name"]


@pytest.mark.parametrize("role", ["scheduler", "worker"])
def test_dask_accepts_the_containers_commands(role):
    command = {"scheduler": dask_scheduler.main, "worker": dask_worker.main}[role]
    for words in (arguments(CLUSTER[role]), COMPOSE["services"][role]["command"]):
        assert words[:2] == ["dask", role]
        assert not command.make_context(role, words[2:]).params["preload_argv"]  # unknown options


def test_dask_anorm_accepts_the_jobs_command():
    program, name, *words = arguments(JOB["spec"]["job"])
    assert program == "dask-anorm"
    command = main.get_command(click.Context(main), name)
    assert command.make_context(name, words).params["scheduler"] == "$(DASK_SCHEDULER_ADDRESS)"
