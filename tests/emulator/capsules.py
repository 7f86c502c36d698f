"""Replacing a function of one of CuPy's Cython modules, also for its other compiled modules.

Those find it at import, in a capsule whose name is its C signature.
"""

import ctypes
import os
import re
import sys
import traceback

python = ctypes.pythonapi
python.PyCapsule_GetName.argtypes = python.Py_IncRef.argtypes = [ctypes.py_object]
python.PyCapsule_GetName.restype = ctypes.c_char_p
python.PyCapsule_New.argtypes = [ctypes.c_void_p, ctypes.c_char_p, ctypes.c_void_p]
python.PyCapsule_New.restype = ctypes.py_object


def _c_type(declaration):
    if "PyObject" in declaration:
        return ctypes.py_object
    plain = {"int": ctypes.c_int, "unsigned int": ctypes.c_uint}
    return plain.get(declaration.strip(), ctypes.c_ssize_t)


def replace(module, **functions):
    for name, function in functions.items():
        _replace(module, name, function)


def _replace(module, name, function):
    signature = python.PyCapsule_GetName(module.__pyx_capi__[name])
    result, listed = re.fullmatch(r"(.*?)\((.*)\)", signature.decode()).groups()
    listed = listed.partition("int __pyx_skip_dispatch")[0]
    arguments = [_c_type(each) for each in listed.split(",") if each.strip() not in ("", "void")]
    returns = ctypes.py_object if "*" in result else _c_type(result)
    nothing = None if returns is ctypes.py_object else 0

    def call(*values, ending=sys.is_finalizing):
        if ending():  # CuPy frees its pools after the modules that serve it are gone
            return nothing
        try:
            value = function(*values)
        except BaseException:  # an exception cannot cross the C caller
            traceback.print_exc(file=sys.__stderr__)
            os._exit(3)
        return nothing if value is None else value

    callback = ctypes.PYFUNCTYPE(returns, *arguments)(call)
    python.Py_IncRef((callback, signature))  # both must outlive the interpreter
    module.__pyx_capi__[name] = python.PyCapsule_New(
        ctypes.cast(callback, ctypes.c_void_p), signature, None
    )
    setattr(module, name, function)
