"""`spatial`'s posterior in NumPyro or nutpie, run in their own venv: nuts.py PEER DATA.npz DRAWS OUT.npz

The noise variances are integrated out, which leaves a t likelihood and suits NUTS best. The time is that of
the kept draws alone: neither compilation nor warm-up counts.
"""

import sys
import time

import numpy as np

WARMUP = 200


def log_density(xp, data, field, log_precision):
    misfit = data["noise_rate"] + data["information"] * (field - data["estimate"]) ** 2 / 2
    roughness = xp.sum((field[data["first"]] - field[data["second"]]) ** 2)
    prior = float(data["shape"] + data["rank"] / 2) * log_precision
    return (
        prior
        - xp.exp(log_precision) * (float(data["rate"]) + roughness / 2)
        - xp.sum(data["noise_shape"] * xp.log(misfit))
    )


def numpyro_draws(data, draws):
    import jax
    from numpyro.infer import MCMC, NUTS

    # In float32 a sum over 30,000 voxels is too coarse for NUTS's energy.
    jax.config.update("jax_enable_x64", True)
    kernel = NUTS(potential_fn=lambda state: -log_density(jax.numpy, data, *state))
    chain = MCMC(kernel, num_warmup=WARMUP, num_samples=draws, progress_bar=False)
    first = (jax.numpy.array(data["estimate"], float), jax.numpy.array(0.0))
    chain.warmup(jax.random.key(0), init_params=first)
    step = jax.jit(lambda state: kernel.sample(state, (), {}))
    state, kept = jax.block_until_ready(step(chain.last_state)), []
    start = time.process_time()
    for _ in range(draws):
        state = step(state)
        kept.append(np.append(*state.z))
    return np.array(kept), time.process_time() - start


def nutpie_draws(data, draws):
    import nutpie
    import pymc as pm

    with pm.Model() as model:
        field = pm.Flat("field", initval=data["estimate"].astype(float), shape=data["estimate"].size)
        pm.Potential("density", log_density(pm.math, data, field, pm.Flat("log_precision")))
    compiled, start = nutpie.compile_pymc_model(model), time.process_time()
    trace = nutpie.sample(compiled, draws=draws, tune=WARMUP, chains=1, cores=1, seed=0, progress_bar=False)
    steps = [float(trace[name]["n_steps"].sum()) for name in ("sample_stats", "warmup_sample_stats")]
    kept = np.column_stack([trace["posterior"][name].values[0] for name in ("field", "log_precision")])
    return kept, (time.process_time() - start) * steps[0] / sum(steps)


if __name__ == "__main__":
    peer = {"NumPyro": numpyro_draws, "nutpie": nutpie_draws}[sys.argv[1]]
    kept, seconds = peer(dict(np.load(sys.argv[2])), int(sys.argv[3]))
    np.savez(sys.argv[4], draws=kept, seconds=seconds)
