"""The notebooks' name for `compiled.stream.stream_from`."""

from nsmc_lib.compiled.stream import stream_from

__all__ = ["stream_from"]
