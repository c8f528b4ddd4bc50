import pytest

from mipscore import InputError, Recipe


@pytest.fixture
def old(tmp_path):
    def load(*lines, version=1):
        (tmp_path / "old.toml").write_text("\n".join([f"format = {version}", *lines]))
        return Recipe.load(tmp_path / "old.toml")

    return load


def values(recipe, step):
    return {name: table.values.get(step) for name, table in recipe.tables.items()}


def test_the_source_settings_reach_redundancy_in_its_own_units(old):
    recipe = old("all.sources.threshold = 3", "mips70.sources.margin = 2.5")
    assert values(recipe, "sources") == {
        "all": {"threshold": 3, "roughness": 4.5},
        "mips70": {"margin": 2.5, "spread": 2},
    }
    assert "sources.roughness = 4.5" in recipe.notice and "sources.spread = 2" in recipe.notice


def test_the_papers_iteration_is_named_wherever_the_tables_together_chose_it(old):
    recipe = old(
        "mips70_m31.redundancy.drift = true",
        "mips70.redundancy.drift = false",
        "mips160.redundancy.drift = true",
        "all.redundancy.anchor = 'never'",
    )
    methods = {name: each.get("method") for name, each in values(recipe, "redundancy").items()}
    assert methods == {"all": None, "mips70": "paper", "mips70_m31": "joint", "mips160": None}
    assert "redundancy.method = paper" in recipe.notice


@pytest.mark.parametrize(("then", "now"), [("true", "yes"), ("false", "no"), ("'off'", "no"), ("'auto'", "auto")])
def test_the_second_term_keeps_its_choice(old, then, now):
    assert values(old(f"all.latents.second_term = {then}"), "latents") == {"all": {"second_term": now}}


def test_a_recipe_that_nothing_changes_for_has_no_notice(old):
    lines = "all.slopes.min_reads = 4", "all.redundancy.anchor = 'never'"
    assert old(*lines) == old(*lines, version=2)
    assert not old(*lines).notice


def test_format_2_is_taken_as_written_and_a_converted_recipe_is_saved_in_it(old, tmp_path):
    assert values(old("all.sources.threshold = 3", version=2), "sources") == {"all": {"threshold": 3}}
    converted = old("all.sources.threshold = 3")
    converted.save(tmp_path / "new.toml")
    again = Recipe.load(tmp_path / "new.toml")
    assert again == converted and not again.notice


@pytest.mark.parametrize(
    "line", ["sources.margin = nan", "sources = 3", "redundancy.drift = []", "latents.second_term = 7"]
)
def test_a_wrong_value_is_refused_by_the_name_that_was_written(old, line):
    with pytest.raises(InputError, match=f"old.toml: .*{line.split()[0]}"):
        old(f"all.{line}")
