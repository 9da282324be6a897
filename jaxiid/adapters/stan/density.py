"""A BridgeStan model as a host density, through its C interface. Each call into Stan releases the GIL."""

import contextlib
import ctypes
import functools
import itertools
import re
import threading
from collections.abc import Callable, Collection, Iterable, Iterator
from typing import Any

import jax
import numpy as np

from jaxiid.adapters.stan.far import hidden_tops
from jaxiid.adapters.stan.fast import Fast
from jaxiid.adapters.stan.runtime import FAR_STEPS, OUT_OF_STEPS, addresses
from jaxiid.adapters.stan.work import Work
from jaxiid.execution import Host, Seed
from jaxiid.models.audit import Auditor, agree, difference
from jaxiid.models.host import HostDensity, at_finite

SURCHARGE = 100_000  # as for a function in Python
# Stan rejects a point for a domain error, and stops for any other. Only the message tells them apart.
_FATAL = re.compile(
    rf"index.*out of (range|bounds)|element out of range|out of bounds|must match|same size|mismatch|{OUT_OF_STEPS}"
)
_RAN_OUT = re.compile(rf"{OUT_OF_STEPS}|max_num_steps|mxstep")
_POINTER, _FLAG = ctypes.c_void_p, ctypes.c_bool
_SIGNATURES = {
    "bs_log_density": [_POINTER, _FLAG, _FLAG, _POINTER, _POINTER, _POINTER],
    "bs_log_density_gradient": [_POINTER, _FLAG, _FLAG, _POINTER, _POINTER, _POINTER, _POINTER],
    "bs_param_constrain": [_POINTER, _FLAG, _FLAG, _POINTER, _POINTER, _POINTER, _POINTER],
    "bs_free_error_msg": [_POINTER],
}
_thread = threading.local()


@ctypes.CFUNCTYPE(None, _POINTER, ctypes.c_int)
def _print(text: int, size: int) -> None:
    """A program's `print` would run for every evaluation. Outside ours, it prints as BridgeStan has it."""
    if not getattr(_thread, "quiet", False):
        print(ctypes.string_at(text, size).decode(errors="replace"), end="")


def variables(labels: Iterable[str]) -> dict[str, tuple[tuple[int, ...], list[int]]]:
    """From Stan's labels, such as `theta.2.1`: each variable's shape, and the places of its entries in C order."""
    entries: dict[str, list[tuple[tuple[int, ...], int]]] = {}
    for place, label in enumerate(filter(None, labels)):
        index = tuple(map(int, re.findall(r"\.(\d+)", label)))
        entries.setdefault(re.sub(r"\.\d+", "", label), []).append((index, place))
    return {name: (max(some)[0], [place for _, place in sorted(some)]) for name, some in entries.items()}


class StanDensity(HostDensity):
    """A rejection means zero density, as it does to Stan. An error that would stop Stan gives NaN.

    stanli runs every block whatever it is asked for, so `variant` gives the model of part of the program: up to the
    "parameters" or the "model"; or one that takes at most so many steps.
    """

    has_gradient, surcharge = True, SURCHARGE
    _fast: Fast | None = None
    _collapsed = False

    def __init__(self, model: Any, variant: Callable[[Any], Any], work: Work, integers: Collection[str]) -> None:
        self.model, self.dim, self._library = model, model.param_unc_num(), ctypes.CDLL(model.lib_path)
        for name, signature in _SIGNATURES.items():
            getattr(self._library, name).argtypes = signature
        self._alone = contextlib.nullcontext() if "STAN_THREADS=true" in model.model_info() else threading.RLock()
        self._variant, self._work = functools.cache(variant), work
        found = variables(model.param_names(include_tp=True, include_gq=True))
        self.outputs = {n: jax.ShapeDtypeStruct(found[n][0], int if n in integers else float) for n in found}
        self._order = np.array([place for name in sorted(found) for place in found[name][1]])
        self.auditor = _Auditor(self)

    @contextlib.contextmanager
    def quietly(self) -> Iterator[None]:
        self._library.bs_set_print_callback(_print, None)  # each model that is built sets its own, for the library
        was, _thread.quiet = getattr(_thread, "quiet", False), True
        try:
            with self._alone:
                yield
        finally:
            _thread.quiet = was

    def _call(self, name: str, model: Any, flags: tuple[bool, bool], *arrays: Host, more: Any = ()) -> dict[int, str]:
        """On each row of the arrays, of which the first is the input. Returns the errors, by row."""
        errors, repeat = np.zeros(len(arrays[0]), np.uintp), itertools.repeat
        arguments = *map(repeat, (model.model, *flags)), *map(addresses, arrays), *map(repeat, more)
        with self.quietly():
            for _ in map(getattr(self._library, name), *arguments, addresses(errors)):
                pass  # Ctrl-C is heard here
        failed = errors.nonzero()[0].tolist()
        found = {row: ctypes.string_at(int(errors[row])).decode(errors="replace") for row in failed}
        for row in found:
            self._library.bs_free_error_msg(int(errors[row]))
        return found

    def hasten(self, build: Callable[[], Any], x: Host) -> None:
        """Take up the fast mode, if it agrees at these points. It always makes a gradient, so it gives lone values
        sooner only if it has collapsed something, which shows in their last digits."""
        with contextlib.suppress(RuntimeError, AttributeError), self.quietly():  # stanli refuses it, or has changed
            fast = Fast(build, lambda x: self._plain(self.model, x, 0)[:, 0])
            ours, theirs = fast.scores(x), self._plain(self.model, x, self.dim)
            finite = np.isfinite(theirs)
            if np.allclose(ours[finite], theirs[finite], rtol=1e-7, atol=1e-6):
                self._fast, self._collapsed = fast, bool((ours != theirs)[finite[:, 0], 0].any())

    @property
    def work(self) -> int:  # type: ignore[override]
        return self._work.of_gradient(self._collapsed)

    @property
    def fast(self) -> bool:  # type: ignore[override]
        return bool(self._fast and self._fast.agrees)

    def _limited(self, model: Any, width: int, x: Host) -> tuple[Host, Host]:
        """Values beside their gradients, and a mask of the rows that ran out of steps."""
        values, gradients, ran_out = np.empty(len(x)), np.empty((len(x), width)), np.zeros(len(x), bool)
        name, outputs = "bs_log_density" + "_gradient" * bool(width), [values, gradients][: 1 + bool(width)]
        for row, error in self._call(name, model, (True, True), np.ascontiguousarray(x), *outputs).items():
            fatal, ran_out[row] = bool(_FATAL.search(error)), bool(_RAN_OUT.search(error))
            values[row], gradients[row], self.raised = np.nan if fatal else -np.inf, np.nan, self.raised or fatal
        return np.column_stack([values, gradients]), ran_out

    def _plain(self, model: Any, x: Host, width: int) -> Host:
        return self._limited(model, width, x)[0]

    def far_tops(self, starts: Host, centre: Host, floor: float) -> Host:
        if self._variant(FAR_STEPS[0]) is self.model:
            return starts[:0]
        short, long = (functools.partial(self._limited, self._variant(most), self.dim) for most in FAR_STEPS)
        return hidden_tops(short, long, starts, centre, floor)

    def _densities(self, x: Host, far: bool, width: int) -> Host:
        def finite(x: Host) -> Host:
            model, x = self._variant(FAR_STEPS[0]) if far else self.model, np.ascontiguousarray(x, float)
            if not (self._fast and self.fast and model is self.model and (width or self._collapsed)):
                return self._plain(model, x, width)
            with self.quietly():
                both = self._fast.scores(x)[:, : 1 + width]
            if (unsettled := np.isnan(both[:, 0])).any():
                both[unsettled] = self._plain(model, x[unsettled], width)
            return both

        return at_finite(finite, x, 1 + width)

    def values(self, x: Host, far: bool = False) -> Host:
        return self._densities(x, far, 0)[:, 0]

    def scores(self, x: Host, far: bool = False) -> tuple[Host, Host]:
        both = self._densities(x, far, self.dim)
        return both[:, 0], both[:, 1:]

    def _constrained(self, model: Any, x: Host, derived: bool, rng: Any = None) -> tuple[Host, dict[int, str]]:
        rows = np.empty((len(x), model.param_num(include_tp=derived, include_gq=bool(rng))))
        flags, x = (derived, bool(rng)), np.ascontiguousarray(x, float)
        errors = self._call("bs_param_constrain", model, flags, x, rows, more=[rng and rng.ptr])
        rows[list(errors)] = np.nan
        return rows, errors

    def natural(self, x: Host, seed: Seed | None) -> Host:
        """Stan does not part the Jacobian from the density. As in CmdStan, a draw whose generated quantities are
        rejected keeps its parameters."""
        rows, errors = self._constrained(self.model, x, True, self.model.new_rng(int((seed or Seed((0,))).key()[0])))
        if errors:
            kept, lost = self._constrained(self._variant("model"), x[list(errors)], True)
            rows[list(errors), : kept.shape[1]] = kept
            for error in [*filter(_FATAL.search, errors.values()), *lost.values()][: seed is not None]:
                raise ValueError(f"Stan stops at a draw, in its generated quantities: {error}")
        return np.column_stack([np.zeros(len(x)), rows[:, self._order]])

    def margins(self, x: Host) -> dict[str, Host]:
        """Of the constrained parameters. Beside a bound, the gap is about the slope of the map onto them."""
        model, info, found = self._variant("parameters"), np.finfo(float), {}
        generic = np.random.default_rng(0).uniform(-2, 2, (8, self.dim))
        (tried, values), free = np.split(self._constrained(model, np.r_[generic, x], False)[0], [8]), self._free
        for name, (_, places) in variables(model.param_names()).items():
            own, here = free.get(name, ((), []))[1], values[:, places]
            if len(own) == len(places) and np.array_equal(np.sort(tried[:, places]), np.sort(generic[:, own])):
                continue
            signed = abs(np.sign(tried[:, places]).sum(axis=0)) == len(tried)
            found[name] = -np.log(info.tiny) - abs(np.log(abs(here[:, signed])))
            if len(own) == len(places):  # the entries of a simplex hold one another's digits
                moved = self._constrained(model, x + 0.5 * np.isin(np.arange(self.dim), own), False)[0][:, places]
                gaps = np.log(2 * abs(moved - here) / np.maximum(info.eps * abs(here), info.tiny))
                found[name] = np.c_[found[name], gaps[:, np.ptp(tried[:, places], axis=0) > 0]]
        return found

    @functools.cached_property
    def _free(self) -> dict[str, tuple[tuple[int, ...], list[int]]]:
        return variables(self.model.param_unc_names())

    def replay(self, x: Host) -> None:
        try:
            with self.quietly():
                self.model.log_density_gradient(np.array(x, float))
        except RuntimeError as error:
            raise ValueError(f"Stan fails at this point: {str(error).strip()}") from error


class _Auditor(Auditor):
    """By BridgeStan's own Python interface."""

    def __init__(self, density: StanDensity) -> None:
        self._density, self.work = density, 50_000.0 + 5 * density.work

    def fault(self, x: Host, value: float) -> str | None:
        try:
            with self._density.quietly():
                theirs = self._density.model.log_density_gradient(np.array(x, float))[0]
        except RuntimeError:
            theirs = -np.inf
        return None if agree(value, theirs) else difference("Stan", ["the model block"], value, theirs)
