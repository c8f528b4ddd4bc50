"""The Mosaic view: the sky image, and the measurements that contribute to each of its pixels."""

__all__: list[str] = []
