"""Random numbers as plain functions of a key and a position. This stream is frozen.

All here is elementwise array code on int32 and float32, with no branch on a value. So CuPy can
fuse it, and `kernels.tracing` can turn it into the CPU's vector code.
"""
