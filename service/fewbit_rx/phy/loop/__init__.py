"""The steps of the adaptive loop, as plain functions. The kernels have a twin of each dear one."""
