"""What the cases share to report."""

KiB, MiB, GiB = 2**10, 2**20, 2**30


def verdict(target: str, met: bool) -> bool:
    print(f"  target: {target}: {'met' if met else 'MISSED'}", flush=True)
    return met
