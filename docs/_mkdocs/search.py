"""Search from file://, where a browser will not start a worker from a file, only from a blob."""

import json
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig

SHIM = """window.Worker = class extends Worker {
  constructor() { super(URL.createObjectURL(new Blob([%s], {type: "text/javascript"}))); }
};
"""


def on_post_build(config: MkDocsConfig) -> None:
    site = Path(config.site_dir)
    (worker,) = site.glob("assets/javascripts/workers/search.*.min.js")
    source = json.dumps(worker.read_text(encoding="utf-8"))
    (site / config.extra["polyfills"][0]).write_text(SHIM % source, encoding="utf-8")
