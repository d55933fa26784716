from caprig.analysis import batch
from caprig.analysis.options import Options
from support.measurement_files import cycles_text, written


def test_a_worker_that_sees_another_file_says_so(tmp_path):
    job = batch.Job((written(tmp_path, cycles_text()),), fingerprint=b"as the client saw it")
    (outcome,) = batch.run("gcd", [job], Options())
    assert "share the folder at the same path" in outcome.error
