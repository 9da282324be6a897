"""How often is the report right? Run jaxiid on random targets with known laws, and compare.

usage: python scripts/calibrate.py [--targets 210] [--seed 0] [--output FILE.jsonl]

The draws' law is proportional to min(density, envelope), so exact draws from the target give the true total
variation. One run in seven is handicapped: starved of budget, or given a poor transport. With --output, finished
runs are kept in that file and not repeated.
"""

import argparse
import json
import multiprocessing
import os
import time
import warnings
from collections import Counter
from pathlib import Path
from typing import Any

import jax
import numpy as np
from known_laws import DIMENSIONS, KINDS

import jaxiid
from jaxiid.execution.runner import running
from jaxiid.fitting import drawing
from jaxiid.fitting.fitted import Fitted
from jaxiid.latent.host import Latent
from jaxiid.models.bounds import box_coordinates
from jaxiid.transport.affine import Affine
from jaxiid.transport.box import Box

TOLERANCE, EXACT_DRAWS = 1e-3, 100_000
HANDICAPS = ("small budget", "affine only", "wrong scale")


def kept_share(fitted: Fitted, x: np.ndarray) -> np.ndarray:
    """min(density, envelope) / density at each point, summed over the modes' shares of it."""
    frame = fitted.base.frame
    if isinstance(frame, Box):
        x = box_coordinates(np.asarray(frame.lower), np.asarray(frame.upper), x)
    elif isinstance(frame, Affine):
        x = frame.whiten(x)
    kept = np.zeros(len(x))
    with running(None, None, False, True) as run:
        for family in fitted.families:
            envelope, piece = family.envelope, family.envelope.piece
            transport = piece.transport
            z = transport.whiten(x) if isinstance(transport, Affine) else transport.outer.whiten(x)
            if not isinstance(transport, Affine):
                z = np.asarray(jax.jit(type(transport.inner).inverse_rows)(transport.inner, z))
            shell, log_ratio = envelope.geometry.locate(z, Latent(run, piece).values(z))
            share = (
                np.exp(jax.jit(jax.vmap(type(piece.share).log_share, (None, 0)))(piece.share, x))
                if piece.share
                else 1.0
            )
            kept += np.nan_to_num(share * np.exp(np.minimum(envelope.bounds[shell] - log_ratio, 0)))
    return kept


def run_one(job: tuple[int, int]) -> dict[str, Any]:
    seed, number = job
    rng = np.random.default_rng(job)
    kind, dim = KINDS[number % len(KINDS)], DIMENSIONS[number // len(KINDS) % len(DIMENSIONS)]
    law, offset = kind(rng, dim), rng.normal(0, 50)
    x, component = law.exact(EXACT_DRAWS)
    handicap = HANDICAPS[rng.integers(3)] if rng.random() < 1 / 7 else None
    spread = np.subtract(*np.quantile(x, [0.84, 0.16], axis=0)) / 2
    options = {
        "small budget": {"max_evaluations": int(10 ** rng.uniform(4.5, 5.7))},
        "affine only": {"transport": "affine", "max_evaluations": 1e7},
        "wrong scale": {
            "transport": jaxiid.Affine(x[1], spread * np.exp(rng.normal(0, 0.4, dim))),
            "max_evaluations": 4e6,
        },
    }.get(handicap, {})
    row = {"seed": seed, "number": number, "kind": kind.__name__, "dim": dim, "handicap": handicap, "reliable": False}
    used, draw_once, start = [], drawing._draw_once, time.perf_counter()

    def recorded(*arguments: Any) -> Any:  # the envelope behind the draws may have been mended since the fit
        used.append(draw_once(*arguments))
        return used[-1]

    drawing._draw_once = recorded
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", jaxiid.ReliabilityWarning)
            args = (np.array(offset), *law.args)
            report = jaxiid.sample(
                lambda x, c, *a: c + law.logdensity(x, *a), x[0], seed=number, args=args, **options
            ).report
    except jaxiid.SamplingError as error:
        return row | {"problem": str(error), "seconds": time.perf_counter() - start}
    finally:
        drawing._draw_once = draw_once
    kept = kept_share(used[-1][1], x)
    return row | {
        "reliable": report.reliable,
        "problem": " ".join(report.problems),
        "tv_error": report.tv_error,
        "true_tv": float(abs(kept / kept.mean() - 1).mean() / 2),
        "missed_mode": bool(component.any() and min(kept[component == c].mean() for c in np.unique(component)) < 0.01),
        "evidence_miss": report.log_evidence - offset,
        "evidence_se": report.log_evidence_se,
        "cost": report.evaluations_per_draw,
        "transport": report.transport,
        "seconds": time.perf_counter() - start,
    }


def verdict(row: dict[str, Any]) -> str:
    if not row["reliable"]:
        return "flagged"
    if row["missed_mode"]:
        return "far mode missed"
    return "right" if row["true_tv"] <= 3 * TOLERANCE else "silently wrong"


def summarise(rows: list[dict[str, Any]]) -> str:
    verdicts = ("right", "flagged", "far mode missed", "silently wrong")
    lines = ["| runs | count | " + " | ".join(verdicts) + " |", "| --- " * 6 + "|"]
    fair = [row for row in rows if not row["handicap"]]
    groups = {kind.__name__.replace("_", " "): [row for row in fair if row["kind"] == kind.__name__] for kind in KINDS}
    groups |= {"**all with defaults**": fair} | {
        name: [row for row in rows if row["handicap"] == name] for name in HANDICAPS
    }
    for name, group in groups.items():
        counts = Counter(map(verdict, group))
        lines.append(f"| {name} | {len(group)} | " + " | ".join(str(counts[v]) for v in verdicts) + " |")
    if trusted := [row for row in rows if verdict(row) in ("right", "silently wrong")]:
        covered = sum(row["true_tv"] <= row["tv_error"] for row in trusted)
        within = [sum(abs(row["evidence_miss"]) <= k * row["evidence_se"] for row in trusted) for k in (2, 3)]
        lines += [
            f"\nOf {len(trusted)} runs called reliable, missed modes aside:",
            f"- tv_error covers the true error in {covered}",
            f"- the largest true error is {max(row['true_tv'] for row in trusted):.1e}",
            f"- the log evidence is within 2 standard errors in {within[0]}, and within 3 in {within[1]}",
        ]
    return "\n".join(lines)


def start_worker(cores: Any) -> None:
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {cores.get()})
    jax.config.update("jax_enable_x64", True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--targets", type=int, default=210)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--output", type=Path)
    given = parser.parse_args()
    lines = given.output.read_text().splitlines() if given.output and given.output.exists() else []
    rows = [row for row in map(json.loads, lines) if row["seed"] == given.seed and row["number"] < given.targets]
    # Targets of one dimension and kind go together, so that they share compiled programs.
    cycle = len(KINDS) * len(DIMENSIONS)
    todo = sorted(set(range(given.targets)) - {row["number"] for row in rows}, key=lambda number: number % cycle)
    context = multiprocessing.get_context("spawn")
    cores, allowed = context.Queue(), os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else range(2)
    for core in allowed:
        cores.put(core)
    with context.Pool(len(allowed), start_worker, (cores,)) as pool:
        for batch in pool.imap_unordered(
            run_some, [[(given.seed, n) for n in todo if n % cycle == c] for c in range(cycle)]
        ):
            for row in batch:
                rows.append(row)
                figures = (
                    f"{name} {row[name]:.1e}"
                    for name in ("true_tv", "tv_error", "evidence_miss", "evidence_se")
                    if name in row
                )
                print(
                    f"{row['number']:4} {row['kind']:12}{row['dim']:3} {row['handicap'] or '':13}{verdict(row):16}",
                    *figures,
                    flush=True,
                )
                if given.output:
                    with given.output.open("a") as file:
                        file.write(json.dumps(row) + "\n")
    print("\n" + summarise(rows))


def run_some(jobs: list[tuple[int, int]]) -> list[dict[str, Any]]:
    return list(map(run_one, jobs))


if __name__ == "__main__":
    main()
