"""Speed beside a peer, measured in one run. See docs/performance.md."""
