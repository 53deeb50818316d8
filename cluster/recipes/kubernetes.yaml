# For dask's Kubernetes operator. The image needs this package with the extra `s3`, at the client's
# versions; the secret holds the AWS variables.
#   kubectl apply -f kubernetes.yaml
#   kubectl port-forward service/backtest-scheduler 8786 8787
#   backtest run study.toml --out s3://bucket/run --scheduler tcp://127.0.0.1:8786
apiVersion: kubernetes.dask.org/v1
kind: DaskCluster
metadata: {name: backtest}
spec:
  scheduler:
    spec:
      containers:
        - name: scheduler
          image: your-image
          args: [dask, scheduler, --preload, cluster.dashboard]
          ports:
            - {name: tcp-comm, containerPort: 8786}
            - {name: http-dashboard, containerPort: 8787}
    service:
      type: ClusterIP
      selector: {dask.org/cluster-name: backtest, dask.org/component: scheduler}
      ports:
        - {name: tcp-comm, port: 8786, targetPort: tcp-comm}
        - {name: http-dashboard, port: 8787, targetPort: http-dashboard}
  worker:
    replicas: 20
    spec:
      containers:
        - name: worker
          image: your-image
          args: [dask, worker, --name, "$(DASK_WORKER_NAME)", --nthreads, "1"]
          envFrom: [{secretRef: {name: backtest-s3}}]
          resources: {requests: {cpu: 1, memory: 1Gi}}
