"""The lab's back end that runs real daemons in network namespaces."""
