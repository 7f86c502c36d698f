"""The CUDA runtime: two devices with no peer access, whose memory is the host's."""

import ctypes

from cupy_backends.cuda.api import runtime

from tests.emulator.capsules import replace
from tests.emulator.ledger import Tape, as_the_device, current, note

CAPACITY = 16 * 2**30
COMPUTE_CAPABILITY = {75: 8, 76: 6}
DIRECTIONS = {runtime.memcpyHostToDevice: "upload", runtime.memcpyDeviceToHost: "wait"}

libc = ctypes.CDLL(None)
libc.malloc.argtypes, libc.malloc.restype = [ctypes.c_size_t], ctypes.c_void_p
libc.free.argtypes, libc.free.restype = [ctypes.c_void_p], None
blocks = {}
"""The size and device of each allocation, by its address."""


def check_owner(*addresses):
    """Refuse memory of another device, as a library would with an illegal access."""
    for start, (size, device) in list(blocks.items()):
        if device != current.device and any(start <= at < start + size for at in addresses):
            raise ValueError(f"The array is on device {device}, not on the current device.")


def _allocate(size):
    address = libc.malloc(size)
    blocks[address] = size, current.device
    return address


def _free(address):
    del blocks[address]
    libc.free(address)


def _copy(target, source, size, direction=None, stream=None):
    kind = DIRECTIONS.get(direction, "elementwise")
    if not Tape.playing:
        ctypes.memmove(target, source, size)
    if kind == "wait" and Tape.playing:
        ctypes.memmove(target, Tape.downloads.popleft(), size)
    elif kind == "wait" and Tape.downloads is not None:
        Tape.downloads.append(ctypes.string_at(source, size))
    note(kind, "copy", 2 * size if kind == "elementwise" else size)


def _copy_across(target, target_device, source, source_device, size, stream=None):
    _copy(target, source, size)


@as_the_device
def _fill(address, value, size, stream=None):
    ctypes.memset(address, value, size)
    note("elementwise", "fill", size)


def _memory():
    used = sum(size for size, device in list(blocks.values()) if device == current.device)
    return CAPACITY - used, CAPACITY


def _always(value):
    return lambda *_: value


def install():
    idle = "_ensure_context _deviceEnsurePeerAccess deviceSynchronize streamDestroy "
    idle += "eventRecord eventDestroy eventSynchronize"
    zero = "streamIsCapturing eventQuery pointerGetMemoryType deviceCanAccessPeer"
    replace(
        runtime,
        getDeviceCount=_always(2),
        getDevice=lambda: current.device,
        setDevice=lambda device: setattr(current, "device", device),
        getDeviceProperties=_always({"name": b"emulated", "warpSize": 32}),
        deviceGetAttribute=lambda attribute, device: COMPUTE_CAPABILITY.get(attribute, 0),
        malloc=_allocate,
        free=_free,
        hostAlloc=lambda size, flags: libc.malloc(size),
        freeHost=libc.free,
        memGetInfo=_memory,
        streamSynchronize=lambda stream: note("order", "stream") if stream else None,
        **dict.fromkeys(["memcpy", "memcpyAsync"], _copy),
        **dict.fromkeys(["memcpyPeer", "memcpyPeerAsync"], _copy_across),
        **dict.fromkeys(["memset", "memsetAsync"], _fill),
        **dict.fromkeys(["runtimeGetVersion", "driverGetVersion"], _always(12090)),
        **dict.fromkeys(["eventCreate", "eventCreateWithFlags"], _always(1)),
        **dict.fromkeys(["streamCreateWithFlags", "streamCreateWithPriority"], _always(16)),
        **dict.fromkeys(idle.split(), _always(None)),
        **dict.fromkeys(zero.split(), _always(0)),
    )
