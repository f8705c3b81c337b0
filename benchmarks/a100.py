"""An A100 that exists only as a description, which is all that XLA needs to compile for it."""

import importlib.util
import os
from pathlib import Path
from typing import Any

import hlo
import jax

# From NVIDIA's data sheet for the 80 GB card, and the limits of compute capability 8.0.
_CARD = {
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "device_memory_size": 80 * 10**9,
    "memory_bandwidth": 2039 * 10**9,
    "l2_cache_size": 40 * 2**20,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 163 * 2**10,
    "shared_memory_per_core": 164 * 2**10,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
}


def device() -> Any:
    """Call it before JAX has run anything. All real work then stays on the CPU."""
    if not all(map(importlib.util.find_spec, ("jax_cuda12_plugin", "nvidia", "nvidia.cuda_nvcc"))):
        raise SystemExit("XLA's compiler for CUDA is missing; `make gpu-cost` installs it")
    compiler = Path(importlib.util.find_spec("nvidia.cuda_nvcc").submodule_search_locations[0])
    os.environ["XLA_FLAGS"] = (
        f"{os.environ.get('XLA_FLAGS', '')} --xla_gpu_cuda_data_dir={compiler}"
    )
    jax.config.update("jax_platforms", "cpu")
    from jax.experimental import topologies

    card = " ".join(f"{name}: {value}" for name, value in _CARD.items())
    config = (
        f'platform_name: "CUDA" gpu_device_info {{ {card} cuda_compute_capability {{ major: 8 }} }}'
        " dnn_version_info { major: 9 }"
    )
    topology = topologies.get_topology_desc(platform="cuda", target_config=config, topology="1x1x1")
    return topology.devices[0]


def compile_for(gpu: Any, function: Any, *arguments: Any, **options: Any) -> tuple[hlo.Module, int]:
    """The optimised program, and the bytes that it needs at its peak."""
    sharding = jax.NamedSharding(jax.sharding.Mesh([gpu], "devices"), jax.P())
    shapes = jax.tree.map(
        lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=sharding), arguments
    )
    compiled = jax.jit(function).lower(*shapes).compile(options)
    memory = compiled.memory_analysis()
    parts = memory.argument_size_in_bytes, memory.output_size_in_bytes, memory.temp_size_in_bytes
    return hlo.Module(compiled.as_text()), sum(parts)
