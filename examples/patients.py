"""A multilevel logistic regression on simulated data: eight yes-or-no visits for each of 200 patients."""

import numpy as np
import numpyro
import numpyro.distributions as dist

import jaxiid


def simulate(patients: int = 200, visits: int = 8) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Who was seen, at what dose, and whether they felt better. The true slope is 0.8, and the true spread 1."""
    rng = np.random.default_rng(0)
    patient, dose = np.repeat(np.arange(patients), visits), rng.normal(size=patients * visits)
    logits = rng.normal(-0.5, 1.0, patients)[patient] + 0.8 * dose
    return patient, dose, (rng.logistic(size=len(dose)) < logits).astype(int)


def model(patient: np.ndarray, dose: np.ndarray, better: np.ndarray | None = None) -> None:
    mean, slope = numpyro.sample("mean", dist.Normal(0, 2)), numpyro.sample("slope", dist.Normal(0, 2))
    spread = numpyro.sample("spread", dist.HalfNormal(2))
    with numpyro.plate("patient", patient.max() + 1):
        effect = numpyro.sample("effect", dist.Normal(mean, spread))
    with numpyro.plate("visit", len(dose)):
        numpyro.sample("better", dist.Bernoulli(logits=effect[patient] + slope * dose), obs=better)


if __name__ == "__main__":
    result = jaxiid.sample(jaxiid.from_numpyro(model, *simulate()))
    print(result.report)
    print(result.summary(names=["mean", "slope", "spread"]))
