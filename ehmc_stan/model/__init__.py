"""The two backends behind BridgeStan's C API, and the check of the embedded one."""
