"""What a program for a GPU may hold."""

import re


def assert_stays_on_the_gpu(jitted, *arguments):
    text = jitted.trace(*arguments).lower(lowering_platforms=("cuda",)).as_text()
    assert "stablehlo.while" in text
    assert not re.findall(
        r"callback|infeed|outfeed|stablehlo\.(?:send|recv)|xla_cpu|@jaxcascade_", text
    )
    products = [line for line in text.splitlines() if "dot_general" in line]
    assert all("HIGHEST" in line for line in products)  # anything less may run in TF32
