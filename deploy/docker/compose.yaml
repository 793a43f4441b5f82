# No port is published: whoever reaches a Dask scheduler can run code on its workers.
name: dask-anorm

x-common: &common
  image: dask-anorm
  pull_policy: never
  init: true
  user: "${ANORM_USER:-1000:1000}"
  working_dir: /data
  environment:
    HOME: /tmp
  volumes:
    - "${ANORM_DATA:?Set ANORM_DATA to the absolute path of the folder for data and results}:/data"

services:
  scheduler:
    <<: *common
    command: [dask, scheduler, --port, "8786", --dashboard-address, "127.0.0.1:8787"]
    healthcheck:
      test:
        - CMD
        - python
        - -c
        - import urllib.request; urllib.request.urlopen("http://127.0.0.1:8787/health")
      interval: 5s
      retries: 12

  worker:
    <<: *common
    command: [dask, worker, "tcp://scheduler:8786", --nthreads, "2", --memory-limit, 4GiB]
    restart: on-failure
    depends_on:
      scheduler:
        condition: service_healthy
    deploy:
      replicas: 2
      resources:
        limits:
          cpus: "2"
          memory: 4G

  client:
    <<: *common
    profiles: [client] # started only by `docker compose run client`
    entrypoint: [dask-anorm]
    command: [--help]
    depends_on: [worker]
