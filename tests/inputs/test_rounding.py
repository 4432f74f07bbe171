"""Codes that a spreadsheet has rounded."""

import pytest

from stream_icp.errors import InputError
from stream_icp.features.entities import enrich_history
from stream_icp.inputs.files.history import learn_schema, read_labels, to_rows
from stream_icp.models.settings import FitSettings
from stream_icp.training.fit import fit_table
from stream_icp.training.history.roles import Roles
from tests.inputs.samples import as_csv, as_json_lines, as_parquet, events_of, table_of


def payments(rounded):
    """A thousand, of which the first few have a rounded merchant."""
    return [
        {"merchant_id": "9.27E+12" if n < rounded else str(9_270_000_000_001 + n % 7), "amount": n % 13 + 0.5}
        for n in range(1000)
    ]


@pytest.mark.parametrize("keys", [[], ["merchant_id"]])
@pytest.mark.parametrize("save", [as_csv, as_json_lines, as_parquet])
def test_a_few_are_missing_values_in_history_and_in_events_alike(save, keys):
    content = save(payments(6))
    table = table_of(content)
    schema = learn_schema(table, range(3, 1000), None, keys=keys)
    rows = to_rows(table, schema)
    assert rows.categories[:, 0].tolist() == [None] * 6 + [each["merchant_id"] for each in payments(6)[6:]]
    (note,) = schema.notes
    assert "In 6 of 1,000 rows, column 'merchant_id'" in note and "9.27" not in note
    events, _ = events_of(content, schema)
    assert events.rows == rows and not events.rejections


@pytest.mark.parametrize(("rounded", "keys"), [(51, []), (51, ["merchant_id"]), (1000, ["merchant_id"])])
def test_a_column_that_is_largely_rounded_is_refused(rounded, keys):
    table = table_of(as_csv(payments(rounded)))
    with pytest.raises(InputError, match=f"'merchant_id' .* has rounded.* {rounded:,} of its 1,000 values"):
        to_rows(table, learn_schema(table, None, None, keys=keys))


def test_cards_that_were_rounded_alike_share_no_profile():
    def features(spelling):
        events = [
            each | {"at": 1_700_000_000 + 7200 * n, "fraud": int(n % 10 == 0)} for n, each in enumerate(payments(0))
        ]
        events[:40] = [each | {"merchant_id": spelling} for each in events[:40]]
        table, roles = table_of(as_csv(events)), Roles(time="at", entity="merchant_id", amount="amount")
        schema = fit_table(table, "fraud", FitSettings(toolbox=["logistic"]), roles=roles).pipeline.schema
        return enrich_history(schema, to_rows(table, schema), read_labels(table, "fraud"))[0].rows

    assert features("9.27E+12") == features(None) != features("9270000000000")


def test_rounded_cells_do_not_make_a_constant_column_vary():
    events = [each | {"merchant_id": "9.27E+12" if n < 6 else "m1"} for n, each in enumerate(payments(0))]
    assert learn_schema(table_of(as_csv(events)), None, None).dropped == {"merchant_id": "constant"}
