"""The paper's section 8 on MovieLens: users' coefficients (figure 3), and held-out error by group size (figure 4)."""

from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
from scipy import special

import mhglm
from mhglm.baselines import Laplace, global_glm, per_group_glm
from mhglm.model.plots import pairs_figure

from . import figures, movielens_data, runs

HIERARCHICAL = {"moments": "moments", "refined": "refined", "laplace": Laplace(order=0), "sgd": "sgd"}
MOVIES, STARS = "with movie effects", "ordinal"
SIZE_EDGES = np.array([0, 12, 20, 35, 60, 100, 200, 400, np.inf])


def predictors(table: pd.DataFrame) -> np.ndarray:
    return np.column_stack([np.ones(len(table)), table[list(movielens_data.TERMS)]])


def held_out_links(name: str, train: pd.DataFrame, test: pd.DataFrame) -> np.ndarray:
    if name in HIERARCHICAL:
        return mhglm.fit(movielens_data.FORMULA, train, "binomial", HIERARCHICAL[name]).predict(test, "link")
    if name == MOVIES:
        return movielens_data.fit_with_movies(train).predict(test, "link")
    if name == STARS:
        model = mhglm.fit(movielens_data.OF_STARS, train, "ordinal")
        is_liked = np.unique(train["stars"]) >= movielens_data.LIKED_STARS
        return special.logit(model.predict(test, "probabilities")[:, is_liked].sum(axis=1))
    x, y = predictors(train), train["liked"].to_numpy()
    if name == "global":
        return predictors(test) @ np.asarray(global_glm(x, y, family="binomial"))
    codes, users = pd.factorize(pd.concat([train["user"], test["user"]]))
    own = per_group_glm(x, y, codes[: len(train)], num_groups=len(users), family="binomial")
    return np.sum(predictors(test) * np.asarray(own)[codes[len(train) :]], axis=1)


def main(argv: list[str] | None = None) -> None:
    parser = runs.parser(__doc__)
    parser.add_argument("--folder", type=Path, help="an unzipped MovieLens download; default: 100,004 bundled ratings")
    args = parser.parse_args(argv)
    table = movielens_data.load(args.folder)
    if args.quick:
        table = table[table["user"].isin(table["user"].unique()[:40])]
    train, test = movielens_data.split(table, args.seed)
    sizes = train["user"].value_counts()

    def errors(task: runs.Task, seed: int) -> dict[str, Any]:
        links, liked = held_out_links(task["model"], train, test), test["liked"].to_numpy()
        wrong = pd.Series((links > 0) != liked)
        by_user = wrong.groupby(test["user"].to_numpy()).mean()
        own = sizes.reindex(by_user.index, fill_value=0)
        bins = np.digitize(own, SIZE_EDGES)
        return {
            "all": wrong.mean(),
            "log loss": np.logaddexp(0, (1 - 2 * liked) * links).mean(),
            "size": own.groupby(bins).median().tolist(),
            "mean": by_user.groupby(bins).mean().tolist(),
            "error": by_user.groupby(bins).sem().fillna(0).tolist(),
        }

    names = ["global", "local", *(["refined"] if args.quick else [*HIERARCHICAL, MOVIES, STARS])]
    with jax.enable_x64(True):
        results = runs.run(
            "recommender",
            [{"model": name, "ratings": len(table)} for name in names],
            errors,
            args,
            lambda task: task["model"],
        )
    folder = runs.output_folder(args)
    figure, (axis,) = figures.panels(1)
    for name, result in zip(names, results, strict=True):
        figures.curve(axis, result["size"], result["mean"], result["error"], name)
    axis.set(xscale="log", xlabel="a user's training ratings", ylabel="share misclassified")
    figures.save(figure, folder / "recommender-error.png", "Held-out error by group size")

    # The four genre coefficients sum to zero, so drama's is implied.
    model = mhglm.fit(movielens_data.FORMULA, table, "binomial", "refined" if args.quick else "moments")
    coefficients = model.coef()["user"][table["user"].value_counts().sort_index() >= 100]
    coefficients.insert(4, "drama", -coefficients[["action", "children", "comedy"]].sum(axis=1))
    title = f"Coefficients of the {len(coefficients):,} users with at least 100 ratings"
    pairs_figure(coefficients, title).savefig(folder / "recommender-pairs.png", dpi=80)
    lines = [
        [name, f"{result['log loss']:.4f}", f"{result['all']:.1%}", *(f"{share:.1%}" for share in result["mean"])]
        for name, result in zip(names, results, strict=True)
    ]
    correlations = [[name, *(f"{value:.2f}" for value in row)] for name, row in coefficients.corr().iterrows()]
    runs.write_text(
        folder / "recommender.md",
        f"# MovieLens\n\n`python -m experiments.recommender` on {len(table):,} ratings from GroupLens. Each model "
        "predicts whether a rating has four stars or more, in the same random half. The table has the mean log loss, "
        "and the share misclassified: of all those ratings, and then averaged over users, by their median number of "
        "training ratings. The last two models are by `refined`. One adds a random intercept for each movie to the "
        "paper's, and the other fits its terms to all ten grades of stars, by a cumulative logit.\n\n"
        + runs.markdown_table(["model", "log loss", "all", *(f"{size:.0f}" for size in results[0]["size"])], lines)
        + f"\n![](recommender-error.png)\n\n{title}, by `{model.method.name}` on all ratings, and their "
        "correlations.\n\n![](recommender-pairs.png)\n\n"
        + runs.markdown_table(["", *coefficients.columns], correlations),
    )


if __name__ == "__main__":
    runs.forgo_cache()
    main()
