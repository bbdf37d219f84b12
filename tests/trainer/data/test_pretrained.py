import json

import pytest

from selfdrive_e2e.errors import InputError
from selfdrive_e2e.trainer.data.pretrained import load_dinov2


def test_a_folder_that_asks_for_a_huge_network_is_refused_before_it_is_built(tmp_path):
    (tmp_path / "config.json").write_text(json.dumps({"model_type": "dinov2", "hidden_size": 12 * 10**5}))
    with pytest.raises(InputError, match="hidden_size is over 1536"):
        load_dinov2(str(tmp_path), 1)
