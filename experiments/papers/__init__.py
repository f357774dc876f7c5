"""The analyses of the papers that jgibbs follows, with our figures beside the published ones: `make papers`."""
