"""The view upsamplers as their papers train them: `python -m benchmarks papers [MODEL ...]`.

At full size they want hours on a GPU. Each gets a problem small enough to converge on one core, and
is scored on another object, against its noise-free views.
"""

from benchmarks.common import chosen, metrics, train
from benchmarks.tables import write_table

PIN = "experiment=udnn_paper phantom.size=48 phantom.rows=32 trainer.max_steps=10368"
# Whole views in batches of 16, SGD and both losses are kept. The U-net shrinks with the views.
HEADS = (
    "experiment=trajectory_paper phantom.size=24 phantom.rows=24 phantom.views=96 model.width=8 "
    "model.levels=3 data.steps_per_epoch=200 trainer.max_steps=8000"
)
ROWS = {
    "udnn_32": f"{PIN} model=udnn_32 data.factor=2",
    "udnn_paper": f"{PIN} model=udnn_paper data.factor=2",
    "nn2": f"{HEADS} model=nn2 data.factor=2",
    "nn4": f"{HEADS} model=nn4 data.factor=2",
    "nn8": f"{HEADS} model=nn8 data.factor=2",
    "nn2_ana": f"{HEADS} model=nn2_ana data.factor=2",
    "nn2_ana_8x": f"{HEADS} model=nn2_ana data.factor=8",
}


def main(names: list[str]) -> None:
    for name in chosen(names, ROWS):
        keys = dict(each.split("=") for each in ROWS[name].split())
        result = metrics(train(f"papers/{name}", *ROWS[name].split()))
        ours, theirs = (result["scores"][each]["psnr"] for each in ("learned", result["baseline"]))
        row = {"`model=`": f"`{keys['model']}`", "Factor": keys["data.factor"]}
        row |= {f"{result['baseline'].title()}, dB": theirs, "Learned, dB": ours}
        row |= {"Gain, dB": f"{ours - theirs:.1f}"}
        row |= {"Training, s": round(result["training"]["cpu_seconds"])}
        write_table(keys["experiment"].replace("_", "-"), [row], keys=2)
