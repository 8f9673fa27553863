"""Runs a program that is killed at any system call but those listed, as systemd would run it.

usage: seccomp_exec.py FILE_OF_NAMES PROGRAM [ARGUMENT...]
"""

import ctypes
import os
import sys
from pathlib import Path

KILL_PROCESS: ctypes.c_uint32 = ctypes.c_uint32(0x80000000)
ALLOW: ctypes.c_uint32 = ctypes.c_uint32(0x7FFF0000)


def allow_only(names: list[str]) -> None:
    library = ctypes.CDLL("libseccomp.so.2")
    library.seccomp_init.restype = ctypes.c_void_p
    context = ctypes.c_void_p(library.seccomp_init(KILL_PROCESS))
    for name in names:
        number = library.seccomp_syscall_resolve_name(name.encode())
        # The list also has the calls of other architectures.
        if number >= 0 and library.seccomp_rule_add_array(context, ALLOW, number, 0, None) != 0:
            sys.exit(f"cannot allow {name}")
    if library.seccomp_load(context) != 0:
        sys.exit("cannot load the filter")


allow_only(Path(sys.argv[1]).read_text().split())
os.execvp(sys.argv[2], sys.argv[2:])
