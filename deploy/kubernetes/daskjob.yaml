# The operator starts a cluster, runs the job against it, and then removes the cluster.
apiVersion: kubernetes.dask.org/v1
kind: DaskJob
metadata:
  name: dask-anorm-fit
spec:
  job:
    spec:
      restartPolicy: OnFailure # the fit resumes from its checkpoint
      securityContext: &unprivileged
        runAsNonRoot: true
        runAsUser: 1000
        fsGroup: 1000
      automountServiceAccountToken: false
      volumes: &volumes
        - name: data
          persistentVolumeClaim:
            claimName: dask-anorm-data # must be ReadWriteMany
      containers:
        - name: fit
          image: &image registry.example.org/dask-anorm:0.1.0
          args:
            - dask-anorm
            - fit
            - /data/y.zarr
            - --replicates=day
            - --scheduler=$(DASK_SCHEDULER_ADDRESS) # set by the operator
            - --scratch=/data/scratch
            - --checkpoint=/data/fit.checkpoint
            - --out=/data/fit.zarr
          volumeMounts: &mounts
            - name: data
              mountPath: /data
          resources:
            requests: { cpu: "1", memory: 4Gi }
            limits: { memory: 4Gi }
  cluster:
    spec:
      worker:
        replicas: 4
        spec:
          securityContext: *unprivileged
          automountServiceAccountToken: false
          volumes: *volumes
          containers:
            - name: worker
              image: *image
              args:
                - dask
                - worker
                - --name=$(DASK_WORKER_NAME)
                - --nthreads=4
                - --memory-limit=16GiB
              volumeMounts: *mounts
              resources:
                requests: { cpu: "4", memory: 16Gi }
                limits: { memory: 16Gi }
      scheduler:
        spec:
          securityContext: *unprivileged
          automountServiceAccountToken: false
          volumes: *volumes # the scheduler unpickles the graph, and with it the stores
          containers:
            - name: scheduler
              image: *image
              args: [dask, scheduler]
              ports:
                - { name: tcp-comm, containerPort: 8786, protocol: TCP }
                - { name: http-dashboard, containerPort: 8787, protocol: TCP }
              readinessProbe:
                httpGet: { port: http-dashboard, path: /health }
                periodSeconds: 5
              volumeMounts: *mounts
              resources:
                requests: { cpu: "1", memory: 4Gi }
                limits: { memory: 4Gi }
        service:
          type: ClusterIP
          selector:
            dask.org/cluster-name: dask-anorm-fit # the name of the DaskJob
            dask.org/component: scheduler
          ports:
            - { name: tcp-comm, port: 8786, targetPort: tcp-comm, protocol: TCP }
            - { name: http-dashboard, port: 8787, targetPort: http-dashboard, protocol: TCP }
