# Edit for your site. Each key is an argument of dask_jobqueue.SLURMCluster.
jobqueue:
  slurm:
    name: dask-anorm
    queue: null # the partition; null takes the default
    account: null
    cores: 8 # of one job
    processes: 2 # workers in one job, which divide its cores and memory
    memory: 32GiB
    walltime: "02:00:00"
    interface: null # the fast network, such as ib0
    death-timeout: 120 # a job that cannot reach the scheduler ends after this many seconds
    log-directory: dask-anorm-logs
    # The status pages have no authentication, so they stay on loopback.
    worker-extra-args: ["--dashboard-address", "127.0.0.1:0"]
    scheduler-options:
      dashboard_address: "127.0.0.1:0"
