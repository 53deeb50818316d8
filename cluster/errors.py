"""How the cluster fails. Each message names the cause and the remedy."""


class ClusterError(RuntimeError):
    """The cluster cannot be used as it is set up."""


class ClusterLost(ClusterError):
    """The scheduler or the workers went away during the work."""
