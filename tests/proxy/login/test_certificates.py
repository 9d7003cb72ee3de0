import pytest

from proxy.login.certificates import CertificateError, load_certificates
from tests.support.certificates import Authority


def test_files_that_cannot_be_used_give_one_line(tmp_path):
    authority = Authority(tmp_path)
    certificate, key = authority.issue("good")
    for files, complaint in [
        ((tmp_path / "missing", key), "No such file"),
        ((key, certificate), "no PEM certificate"),
        ((certificate, authority.issue("other")[1]), "mismatch"),
        (authority.issue("locked", passphrase=b"secret"), "passphrase"),
    ]:
        with pytest.raises(CertificateError, match=complaint) as failure:
            load_certificates(*files)
        assert "\n" not in str(failure.value)
