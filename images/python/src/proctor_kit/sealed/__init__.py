"""The guard for a Python that runs sealed tests. images/guest/sealing is the rest of the mechanism."""
