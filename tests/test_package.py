import subprocess
import sys


def test_importing_loads_no_third_party_package_but_torch():
    program = """
import sys, torch
before = set(sys.modules)
import torch_vi as vi
vi.games.MatrixGame, vi.policies.Monotone, vi.outputs.EMA
new = {name.partition(".")[0] for name in set(sys.modules) - before}
print(sorted(new - sys.stdlib_module_names - {"torch"}))
"""
    result = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert result.stdout.strip() == "['torch_vi']", result.stderr
