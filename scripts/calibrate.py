"""How often is the report right? Run jaxiid on random targets with known laws, and compare.

usage: python scripts/calibrate.py [--targets 400] [--seed 0] [--output FILE.jsonl]

Each run is judged three ways: its draws against draws from the known law, its evidence against the known one, and,
where the transport can be inverted, the known law against its envelope, which gives the true total variation. Chains
are instead paired with draws from the known law, which bounds it. Some runs are handicapped. With --output,
finished runs are kept in that file and not repeated.
"""

import argparse
import contextlib
import json
import multiprocessing
import os
import time
import warnings
from collections import Counter
from pathlib import Path
from typing import Any

import hard_laws
import jax
import known_laws
import numpy as np
from scipy import stats

import jaxiid
from jaxiid.endings.coupling.source import unreached
from jaxiid.execution.runner import running
from jaxiid.fitting.fitted import Fitted
from jaxiid.rounds import Latent
from jaxiid.search.frames import in_base

TOLERANCE, DRAWS, EXACT_DRAWS = 1e-3, 10_000, 30_000
EXACT_PAIRS = 2**13  # enough to count a share of a thousandth
LEVEL = 1e-5  # of all the tests on one run's draws, so that right runs fail a whole calibration once in 250
METHODS = ("minorization", None, "coupling", None)
HANDICAPS = ("small budget", "affine only", "wrong scale", "time limit")
VERDICTS = ("right", "flagged", "silently wrong")
# Runs of one cell share their compiled programs. A plain kind has a cell in each dimension, and a hard one has two.
CELLS = [(kind, dim) for kind in known_laws.KINDS for dim in known_laws.DIMENSIONS]
CELLS += [(kind, dim) for kind in hard_laws.KINDS for dim in (3, 20)]


def p_value(x: np.ndarray, exact: np.ndarray, rng: np.random.Generator) -> float:
    """Of the laws of some coordinates, projections and the radius, their tails, and dependence between neighbours."""
    centre, spread = np.median(exact, axis=0), stats.iqr(exact, axis=0)
    columns, directions = rng.permutation(x.shape[1])[:6], rng.normal(size=(x.shape[1], 4))

    def views(points: np.ndarray) -> np.ndarray:
        white = (points - centre) / spread
        # Rounded, since mass within a float's spacing of a bound is a fault only if the report does not count it.
        return np.round(np.c_[white[:, :2], white[:, columns], white @ directions, np.linalg.norm(white, axis=1)].T, 4)

    found = []
    for ours, theirs in zip(views(x), views(exact), strict=True):
        found += [stats.ks_2samp(ours, theirs, method="asymp").pvalue, stats.spearmanr(ours[1:], ours[:-1]).pvalue]
        for side in (-1, 1):
            edge = np.quantile(side * np.r_[ours, theirs], 0.997)
            hits = [int((side * sample > edge).sum()) for sample in (ours, theirs)]
            found += (
                [stats.binomtest(hits[0], sum(hits), len(ours) / (len(ours) + len(theirs))).pvalue] if sum(hits) else []
            )
    return float(min(1, min(found) * len(found)))


def kept_share(fitted: Fitted, x: np.ndarray) -> np.ndarray:
    """min(density, envelope) / density at each point, summed over the modes' shares of it."""
    kept = np.zeros(len(x))
    with running(None, None, False, fitted.x64) as run:
        u = in_base(run, fitted.base, x)
        for source in fitted.sources:
            envelope, piece = source.family.envelope, source.piece
            z = Latent(run, piece).latent_points(u)
            shell, log_ratio = envelope.geometry.locate(z, Latent(run, piece).values(z))
            share = np.exp(piece.share.on_host(u)[0]) if piece.share else 1.0
            kept += np.nan_to_num(share * np.exp(np.minimum(envelope.bounds[shell] - log_ratio, 0)))
    return kept


def handicapped(handicap: str | None, x: np.ndarray, rng: np.random.Generator) -> dict[str, Any]:
    if handicap == "wrong scale":
        scales = stats.iqr(x, axis=0) / 1.35 * np.exp(rng.normal(0, 0.4, x.shape[1]))
        return {"transport": jaxiid.Affine(x[1], scales), "max_evaluations": 4e6}
    return {
        "small budget": {"max_evaluations": int(10 ** rng.uniform(4.5, 5.7))},
        "time limit": {"time_limit": 10 ** rng.uniform(-0.5, 0.5)},
        "affine only": {"transport": "affine", "max_evaluations": 1e7},
    }.get(handicap, {})


def run_one(seed: int, number: int) -> dict[str, Any]:
    rng, (turn, cell) = np.random.default_rng((seed, number)), divmod(number, len(CELLS))
    (kind, dim), x64, method = CELLS[cell], turn % 2 == 0, METHODS[(turn // 2 + cell) % len(METHODS)]
    handicaps = HANDICAPS if kind in known_laws.KINDS and method != "coupling" else HANDICAPS[-1:]
    handicap = handicaps[rng.integers(len(handicaps))] if rng.random() < 1 / 6 else None
    row = {"seed": seed, "number": number, "kind": kind.__name__, "dim": dim, "x64": x64, "method": method}
    row |= {"handicap": handicap, "reliable": False}
    start = time.perf_counter()
    with jax.enable_x64(x64), warnings.catch_warnings(action="ignore"):
        law = kind(rng, dim)
        x, component = law.exact(EXACT_DRAWS)
        options = {"init": x[0] if callable(law.logdensity) else None, "seed": number, "method": method}
        options |= law.options | handicapped(handicap, x, rng)
        try:
            sampler = jaxiid.fit(law.logdensity, args=law.args, **options)
            result = sampler.draw(DRAWS, number, time_limit=options.get("time_limit") and 60)
            other = jaxiid.sample(law.logdensity, args=law.less, **options).draws if law.less else 0.0
        except (jaxiid.SamplingError, ValueError) as error:  # chains refuse a density that has no gradient
            return row | {"problem": str(error), "seconds": time.perf_counter() - start}
    report, fitted, draws = result.report, sampler._fitted, np.asarray(jax.tree.leaves(result.draws)[0], float) - other
    row |= {"reliable": report.reliable, "problem": " ".join(report.problems), "seconds": time.perf_counter() - start}
    row |= {"tv_error": report.tv_error, "cost": report.evaluations_per_draw, "transport": report.transport}
    row |= {"evidence_miss": report.log_evidence, "evidence_se": report.log_evidence_se, "p": p_value(draws, x, rng)}
    row["method"], repaired = report.method, report.stages.get("checks") != sampler.report.stages.get("checks")
    row["missed_mode"] = lacks_a_component(draws, x, component)
    if not (repaired or law.less or fitted.model.layout.constrained or fitted.base.copy or row["missed_mode"]):
        with contextlib.suppress(NotImplementedError):  # a user's map has no inverse
            if "coupling" not in report.method:
                row["true_tv"] = true_error(fitted, x)
            elif report.reliable:
                row |= against_chains(fitted, x, rng)
    return row


def true_error(fitted: Fitted, x: np.ndarray) -> float:
    """Of envelopes, from exact draws."""
    kept = kept_share(fitted, x)
    return float(abs(kept / max(kept.mean(), 1e-300) - 1).mean() / 2)


def lacks_a_component(draws: np.ndarray, x: np.ndarray, component: np.ndarray) -> bool:
    """Whether the ball that holds half of one has under a hundredth of the draws that it should."""
    for own in (x[component == c] for c in np.unique(component)):
        radii, ours = (np.linalg.norm(points - np.median(own, axis=0), axis=1) for points in (own, draws))
        if (ours < np.median(radii)).mean() < 0.01 * len(own) / len(x) / 2:
            return True
    return False


def against_chains(fitted: Fitted, x: np.ndarray, rng: np.random.Generator) -> dict[str, Any]:
    """The share of fresh chains that fail to meet one from the known law. The true error is at most its mean."""
    if len(fitted.sources) > 1:
        return {}
    (source,) = fitted.sources
    with running(None, None, False, fitted.x64) as run:
        z = Latent(run, source.piece).latent_points(in_base(run, fitted.base, x[:EXACT_PAIRS]))
        parts = [unreached(run, rng, source.chains, some, source.meetings.length) for some in np.split(z, 16)]
    return {"unmet": float(np.mean(parts))}


def verdict(row: dict[str, Any]) -> str:
    if not row["reliable"]:
        return "flagged"
    evidence = abs(row["evidence_miss"]) <= 5 * row["evidence_se"] + TOLERANCE
    unmet = stats.binom.sf(round(row.get("unmet", 0) * EXACT_PAIRS) - 1, EXACT_PAIRS, TOLERANCE) < LEVEL
    off = row["missed_mode"] or row["p"] <= LEVEL or row.get("true_tv", 0) > TOLERANCE or unmet
    return "right" if evidence and not off else "silently wrong"


def summarise(rows: list[dict[str, Any]]) -> str:
    lines = ["| runs | count | " + " | ".join(VERDICTS) + " |", "| --- " * 5 + "|"]
    fair, kinds = [row for row in rows if not row["handicap"]], dict.fromkeys(kind.__name__ for kind, _ in CELLS)
    groups = {kind.replace("_", " "): [row for row in fair if row["kind"] == kind] for kind in kinds}
    groups["**all with no handicap**"] = fair
    groups["of those, in float32"] = [row for row in fair if not row["x64"]]
    for method in ("minorization", "coupling"):
        groups[f"of those, by {method}"] = [row for row in fair if row["method"] == method]
    groups |= {name: [row for row in rows if row["handicap"] == name] for name in HANDICAPS}
    for name, group in groups.items():
        counts = Counter(map(verdict, group))
        lines.append(f"| {name} | {len(group)} | " + " | ".join(str(counts[v]) for v in VERDICTS) + " |")
    trusted = [row for row in rows if verdict(row) in ("right", "silently wrong")]
    if measured := [row for row in trusted if "true_tv" in row]:
        covered = sum(row["true_tv"] <= row["tv_error"] for row in measured)
        within = [sum(abs(row["evidence_miss"]) <= k * row["evidence_se"] for row in trusted) for k in (2, 3)]
        lines += [
            f"\nOf the {len(trusted)} runs called reliable:\n",
            f"- The log evidence is within 2 standard errors in {within[0]}, and within 3 in {within[1]}.",
            f"- The true error can be computed in {len(measured)}. `tv_error` covers it in {covered}, and the largest "
            f"is {max(row['true_tv'] for row in measured):.2g}.",
        ]
    if paired := [row for row in trusted if "unmet" in row]:
        covered = sum(row["unmet"] <= row["tv_error"] for row in paired)
        lines.append(
            f"- Chains were paired with draws from the known law in {len(paired)}. `tv_error` covers the "
            "share that did "
            f"not meet in {covered}, and the largest share is {max(row['unmet'] for row in paired):.2g}."
        )
    if flagged := [row for row in rows if not row["reliable"] and "true_tv" in row]:
        covered = sum(row["true_tv"] <= row["tv_error"] for row in flagged)
        lines.append(f"\nIt covers the true error in {covered} of the {len(flagged)} flagged runs that have one.")
    return "\n".join(lines)


def start_worker(cores: Any) -> None:
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {cores.get()})


def run_cell(jobs: list[tuple[int, int]]) -> list[dict[str, Any]]:
    return [run_one(*job) for job in jobs]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--targets", type=int, default=400)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--output", type=Path)
    given = parser.parse_args()
    lines = given.output.read_text().splitlines() if given.output and given.output.exists() else []
    rows = [row for row in map(json.loads, lines) if row["seed"] == given.seed and row["number"] < given.targets]
    todo = sorted(set(range(given.targets)) - {row["number"] for row in rows})
    cells = [[(given.seed, n) for n in todo if n % len(CELLS) == cell] for cell in range(len(CELLS))]
    context = multiprocessing.get_context("spawn")
    cores, allowed = context.Queue(), os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else range(2)
    for core in allowed:
        cores.put(core)
    with context.Pool(len(allowed), start_worker, (cores,)) as pool:
        for row in (row for batch in pool.imap_unordered(run_cell, cells) for row in batch):
            rows.append(row)
            label = f"{row['number']:4} {row['kind']:16}{row['dim']:3} {row['handicap'] or '':13}"
            print(f"{label}{verdict(row):16}{row['seconds']:5.0f} s  {row['problem'][:150]}", flush=True)
            if given.output:
                with given.output.open("a") as file:
                    file.write(json.dumps(row) + "\n")
    print("\n" + summarise(rows))


if __name__ == "__main__":
    main()
