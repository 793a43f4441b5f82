# One image for the scheduler, the workers and the client, so that their versions match.
# Build it from the root of the repository: docker build -f deploy/docker/Dockerfile -t dask-anorm .
FROM python:3.13-slim AS build
COPY . /source
RUN python -m venv /opt/venv && /opt/venv/bin/pip install --no-cache-dir "/source[formats,s3]"

FROM python:3.13-slim
COPY --from=build /opt/venv /opt/venv
RUN useradd --create-home --uid 1000 anorm
ENV PATH="/opt/venv/bin:$PATH"
USER 1000
WORKDIR /home/anorm
CMD ["dask-anorm", "--help"]
