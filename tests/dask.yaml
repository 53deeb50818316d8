# The tests keep several clusters alive, and dask's own monitors cost each a tenth of a core.
distributed:
  admin:
    tick: {interval: 500ms}
    system-monitor: {interval: 2s}
  worker:
    profile: {enabled: false}
    memory: {monitor-interval: 1s}
