"""What a cell shows, in a real Jupyter kernel."""

import pytest
from jupyter_client.manager import run_kernel

from tests.fits import example_fit

pytestmark = pytest.mark.slow


def test_each_plot_appears_once_and_checks_read_as_prose(tmp_path):
    example_fit("sir").save(tmp_path / "fit.nc")

    def shown(code):
        messages = []
        reply = kernel.execute_interactive(code, timeout=300, output_hook=messages.append)
        assert reply["content"]["status"] == "ok", reply["content"]
        return [message["content"]["data"] for message in messages if "data" in message["content"]]

    with run_kernel() as kernel:
        shown(f"%matplotlib inline\nimport lawpal_stan as lp\nfit = lp.load({str(tmp_path / 'fit.nc')!r})")
        for cell, figures in {
            "fit.plot_energy()": 1,
            "kept = fit.plot_energy()": 1,
            "fit.plot_energy()\nkept": 2,
        }.items():
            assert sum("image/png" in output for output in shown(cell)) == figures
        for cell, words in {"fit.diagnose()": "The fit has", "fit.one_step_calibration()": "One-step"}.items():
            (output,) = shown(cell)
            assert output["text/plain"].startswith(words)
            assert words in output["text/html"]
