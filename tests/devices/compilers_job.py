"""Compile the verbs for a device that is not here, and print what each program would do there.

`python -m tests.devices.compilers_job gpu|tpu [names]` prints a line of JSON for each program.
"""

import json
import math
import os
import re
import sys

OFFLINE = {
    "JAX_PLATFORMS": "cpu",
    "JAX_SKIP_CUDA_CONSTRAINTS_CHECK": "1",
    "TPU_SKIP_MDS_QUERY": "1",  # Without this, libtpu would ask a cloud's metadata server.
    "TPU_WORKER_HOSTNAMES": "localhost",
    "TPU_WORKER_ID": "0",
    "TPU_ACCELERATOR_TYPE": "v5litepod-4",
    "TPU_LOG_DIR": "disabled",
    "XLA_FLAGS": "--xla_gpu_autotune_level=0 --xla_gpu_enable_cub_radix_sort=false",
}
H100 = """
platform_name: "CUDA"
device_description_str: "NVIDIA H100"
dnn_version_info { major: 9 }
gpu_device_info {
  cuda_compute_capability { major: 9 }
  core_count: 132  fpus_per_core: 128  clock_rate_ghz: 1.98
  threads_per_warp: 32  threads_per_block_limit: 1024  threads_per_core_limit: 2048
  registers_per_core_limit: 65536  registers_per_block_limit: 65536
  shared_memory_per_block: 49152  shared_memory_per_block_optin: 232448
  shared_memory_per_core: 233472
  block_dim_limit_x: 2147483647  block_dim_limit_y: 65535  block_dim_limit_z: 65535
  l2_cache_size: 52428800  memory_bandwidth: 3350000000000  device_memory_size: 85000000000
}
"""
N = 32_768


def programs():
    """For each name, a function of one array, and that array's shape."""
    import jax
    import optax

    import mdq
    from mdq.kernels import IMQ, Gaussian

    def log_p(x):
        return -(x**2).sum() / 2

    def ksd(x):
        return mdq.ksd(x, log_p)

    def job(x):
        return mdq.quantise(mdq.Density(lambda z: log_p(z - x[0]), x[1]), 100)

    imq, normal = IMQ(1.0), mdq.Normal([0.0] * 10, 1.0)
    large = {
        "ksd": ksd,
        "ksd gradient": jax.grad(ksd),
        "mmd": lambda x: mdq.mmd(x, x + 1, kernel=Gaussian(3.0)),
        "stein thinning": lambda x: mdq.thin(x, 100, scores=-x, kernel=imq),
        "herding": lambda x: mdq.thin(x, 100, kernel=Gaussian(3.0)),
    }
    small = {
        "descent": lambda x: mdq.quantise(log_p, init=x, kernel=imq),
        "svgd": lambda x: mdq.svgd(log_p, init=x, kernel=imq, optimiser=optax.sgd(0.1)),
        "reweight": lambda x: mdq.reweight(x, scores=-x, kernel=imq, constraint="simplex"),
        "default reweight": lambda x: mdq.reweight(x, scores=-x),
        "default thin": lambda x: mdq.thin(x, 20, scores=-x),
        "sample": lambda x: mdq.quantise(x, 20),
        "greedy": lambda x: mdq.greedy(mdq.core.stein(imq, jax.grad(log_p)), 5, candidates=x),
        "recombine": lambda x: mdq.recombine(x),
        "running_ksd": lambda x: mdq.running_ksd(x, log_p),
        "witness": lambda x: mdq.witness(x, normal)(x),
        "ksd_test": lambda x: mdq.ksd_test(x, scores=-x),
        "mmd_test": lambda x: mdq.mmd_test(x, x + 1),
        "check": lambda x: mdq.check(x[:50], x),
        "estimate": lambda x: mdq.estimate(x[:, 0] ** 3, x, scores=-x),
        "summarise": lambda x: mdq.summarise(x[:100, 0] ** 3, x[:100], normal),
    }
    found = {name: (f, (N, 10)) for name, f in large.items()}
    found |= {name: (f, (500, 10)) for name, f in small.items()}
    found["wide ksd"] = ksd, (N, 50)
    found["wide thinning"] = large["stein thinning"], (N, 50)
    return found | {"main job": (job, (2, 3))}


def survey(text):
    """From optimised HLO: the largest array that is stored, the loops, and the host's readings.

    Loops and readings are named by the loops that they are in: F if its length is fixed, or else W.
    """
    parts = re.findall(r"^(ENTRY )?%?([\w.\-]+) \(.*?\{\n(.*?)^\}", text, re.S | re.M)
    bodies, sizes, readings, nests = {name: body for _, name, body in parts}, [1], [], set()

    def visit(name, loops):
        nests.add(loops)
        for line in bodies[name].splitlines():
            results, operation = re.search(r"= (.*?) ([a-z\-]+)\(", line).groups()
            for shape in re.findall(r"\[([\d,]+)\]", results):
                sizes.append(math.prod(map(int, shape.split(","))))
            if operation == "while":
                kind = "F" if "known_trip_count" in line else "W"
                readings.extend([loops + kind] * (kind == "W"))
                visit(re.search(r"body=%?([\w.\-]+)", line)[1], loops + kind)
            elif operation in ("conditional", "call"):
                readings.extend([loops] * (operation == "conditional"))
                for called in set(re.findall(r"%([\w.\-]+)", line)) & bodies.keys():
                    visit(called, loops)

    visit(next(name for entry, name, _ in parts if entry), "")
    return {"largest": max(sizes), "readings": sorted(readings), "loops": sorted(nests)}


def main(platform, *names):
    os.environ.update(OFFLINE)
    import jax
    from jax.experimental.topologies import get_topology_desc

    if platform == "gpu":
        device = get_topology_desc("h100", "cuda", topology="1x1x1", target_config=H100).devices[0]
    else:
        device = get_topology_desc("v5e:2x2", "tpu").devices[0]
    there = jax.sharding.SingleDeviceSharding(device)
    for name, (f, shape) in programs().items():
        if name in names or not names:
            x = jax.ShapeDtypeStruct(shape, "float32", sharding=there)
            compiled = jax.jit(lambda x, f=f: jax.tree.leaves(f(x))).lower(x).compile()
            found = {"name": name, "MiB": compiled.memory_analysis().temp_size_in_bytes / 2**20}
            print(json.dumps(found | survey(compiled.as_text())), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
