"""`interruptible`, and the hooks by which it reaches the standard library's blocking calls.

Each `hook_*.py` wraps one module. A hook asks `cutting_block()`, and outside a block it only calls
the original. Nothing is patched before `install_hooks` is first called.
"""
