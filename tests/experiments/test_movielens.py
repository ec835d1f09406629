import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from experiments import movielens, movielens_data
from mhglm import InputError

MOVIES = pd.DataFrame(
    {
        "movieId": [1, 2, 3, 7],
        "title": ["Café: A Story (1995)", 'Heist, The "Big" (2001)', '"Untitled (1960)', "Night (1980)"],
        "genres": ["Children|Comedy|Fantasy", "Action", "Action|Drama", "Horror"],
    }
)
GENRE_CODES = {1: [0, 0.5, 0.5], 2: [1, 0, 0], 3: [0, -0.5, -0.5], 7: [0, 0, 0]}


def draw_ratings(seed, users, seconds):
    rng = np.random.default_rng(seed)
    pairs = pd.MultiIndex.from_product([range(1, users + 1), MOVIES["movieId"]], names=["userId", "movieId"])
    ratings = pairs.to_frame(index=False).sample(frac=0.8, random_state=seed, ignore_index=True)
    return ratings.assign(
        rating=rng.integers(1, 11, len(ratings)) / 2, timestamp=10**9 + rng.integers(seconds, size=len(ratings))
    )


some_ratings = st.builds(draw_ratings, st.integers(0, 1000), st.integers(1, 60), st.integers(1, 100))
quickly = settings(max_examples=15, deadline=None, derandomize=True)


@quickly
@given(some_ratings)
def test_predictors_match_their_definition(ratings):
    in_order = list(ratings.sort_values(["timestamp", "userId", "movieId"]).itertuples())
    wanted = []
    for now in ratings.itertuples():
        past = [row for row in in_order if row.timestamp < now.timestamp]
        recent = [row.rating >= 4 for row in past if row.movieId == now.movieId][-30:]
        share = (sum(recent) + 0.5) / (len(recent) + 1)
        own = [False] + [row.rating >= 4 for row in past if row.userId == now.userId]
        terms = [*GENRE_CODES[now.movieId], np.log(share / (1 - share)), own[-1]]
        wanted.append([now.userId, now.movieId, now.rating, now.rating >= 4, *terms])
    np.testing.assert_allclose(movielens_data.predictors(ratings, MOVIES), wanted, atol=1e-12)


@quickly
@given(some_ratings)
def test_predictors_ignore_the_present_the_future_and_the_row_order(ratings):
    now = ratings["timestamp"].iloc[0]
    changed = ratings.assign(rating=ratings["rating"].where(ratings["timestamp"] < now, 5.5 - ratings["rating"]))
    terms, so_far = list(movielens_data.TERMS), ratings["timestamp"] <= now
    np.testing.assert_array_equal(
        movielens_data.predictors(changed[so_far][::-1], MOVIES)[terms][::-1],
        movielens_data.predictors(ratings, MOVIES)[terms][so_far],
    )


def write_download(folder, ratings, suffix, encoding="utf-8", newline="\n"):
    for name, table in {"ratings": ratings, "movies": MOVIES}.items():
        lines = ("::".join(map(str, row)) + "\n" for row in table.itertuples(index=False))
        text = table.to_csv(index=False) if suffix == "csv" else "".join(lines)
        (folder / f"{name}.{suffix}").write_text(text, encoding=encoding, newline=newline)


@pytest.mark.parametrize("suffix", ["csv", "dat"])
@pytest.mark.parametrize(("encoding", "newline"), [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("latin-1", "\n")])
def test_both_layouts_are_read(tmp_path, suffix, encoding, newline):
    ratings = draw_ratings(0, 10, 20)
    write_download(tmp_path, ratings, suffix, encoding, newline)
    pd.testing.assert_frame_equal(movielens_data.load(tmp_path), movielens_data.predictors(ratings, MOVIES))


@pytest.mark.parametrize(
    ("file", "text", "cause"),
    [
        ("ratings.dat", "1::1::4::100\n1::2::3", "Row 2 .* timestamp"),
        ("ratings.dat", "1::1::good::100\n", "rating 'good'"),
        ("ratings.dat", "1::1::45::100\n", "rating '45'"),
        ("ratings.dat", "1::9::4::100\n", "Movie 9 is rated but not listed"),
        ("ratings.dat", "", "not laid out"),
        ("movies.dat", "1::A::Drama\n1::B::Action\n", "Movie 1 is listed twice"),
        ("ratings.csv", "userId;movieId;rating;timestamp\n1;1;4;100\n", "not laid out"),
        ("ratings.csv", "userId,movieId,rating,timestamp\n", "no rows"),
    ],
)
def test_a_damaged_file_is_refused_with_the_cause(tmp_path, file, text, cause):
    write_download(tmp_path, draw_ratings(0, 10, 20), file[-3:])
    (tmp_path / file).write_text(text)
    with pytest.raises(InputError, match=cause):
        movielens_data.load(tmp_path)


def test_a_wrong_folder_ends_with_one_line(tmp_path, capsys):
    assert movielens.main([str(tmp_path)]) == 2
    assert re.fullmatch(".* holds neither ratings.csv .*\n", capsys.readouterr().err)


@pytest.mark.slow
def test_demo_predicts_real_ratings_better_with_users_own_effects(capsys):
    assert movielens.main([]) == 0
    printed = capsys.readouterr().out
    assert "100,004 MovieLens ratings by 671 users" in printed
    assert 0 < float(re.search(r"accelerator's path.* differs by (\S+) standard", printed)[1]) < 0.01
    assert all(term in printed for term in movielens_data.TERMS)
    error = {name: float(value) for name, value in re.findall(r"^  (\S.*?) +([\d.]+)%$", printed, re.MULTILINE)}
    assert error["the commoner answer"] > 45
    assert max(error["moments"], error["refined"]) < error["fixed effects alone"] - 2 < 33
    assert error["with movie effects"] < error["refined"]
