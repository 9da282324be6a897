"""A tilted normal. None is fitted now, but saved samplers may hold one."""
