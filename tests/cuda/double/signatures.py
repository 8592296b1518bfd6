"""Checking each call on the double against the signature of the real CuPy callable."""

import contextlib
import functools
import inspect
import re


def real_signature(real):
    """From `inspect`, or else from the first docstring line, where Cython records it."""
    with contextlib.suppress(TypeError, ValueError):
        return inspect.signature(real)
    match = re.match(r"[\w.]+\((.*)\)", (real.__doc__ or "").strip().partition("\n")[0])
    if not match or type(real).__name__ == "ufunc":
        return None
    untyped = re.sub(r"(^|, )\w+ (?=\w)", r"\1", match[1])
    parameters = re.sub(r"=(\(\)|[^,]+)", "=None", untyped)
    return inspect.signature(eval(f"lambda {parameters}: None"))


def checked(fake, real, skip=0):
    """`fake`, refusing the calls that `real` would. `skip` leading arguments are not `real`'s."""
    signature = functools.cache(lambda: real_signature(real))
    accepted = set()

    @functools.wraps(fake)
    def call(*arguments, **options):
        form = len(arguments), *options
        if form not in accepted and signature():
            signature().bind(*arguments[skip:], **options)
        accepted.add(form)
        return fake(*arguments, **options)

    return call


def check_class(fake, real, constructor=True):
    """Every public method of `fake` must exist on `real`, and is then called as that one could be."""
    for name, member in list(vars(fake).items()):
        if not name.startswith("_") and isinstance(member, property):
            getattr(real, name)
        elif not name.startswith("_") and inspect.isfunction(member):
            setattr(fake, name, checked(member, getattr(real, name)))
    if constructor:
        fake.__init__ = checked(fake.__init__, real, skip=1)
