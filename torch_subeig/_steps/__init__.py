"""Fixed work: passes of a given degree that test nothing, and so never wait for a device.

Blocks are (n, columns), or (members, n, columns) for a batch, in A's precision. Small tensors are
float64, and stay on the device. No shape and no branch depends on their entries.
"""
