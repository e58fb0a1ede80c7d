"""A heat sink in metres: a post with four pairs of fins. Groups: post, fin1 to fin4, root, surface."""

from typing import Any

POST_WIDTH, PITCH, THICKNESS, REACH, PAIRS = 0.01, 0.01, 0.0025, 0.03, 4


def draw(model: Any, resolution: float) -> None:
    shapes = model.occ
    pieces = [shapes.addRectangle(-POST_WIDTH / 2, 0, 0, POST_WIDTH, PAIRS * PITCH)]
    for level in range(1, PAIRS + 1):
        for left in (-REACH, POST_WIDTH / 2):
            pieces.append(shapes.addRectangle(left, level * PITCH - THICKNESS, 0, REACH - POST_WIDTH / 2, THICKNESS))
    _, glued = shapes.fragment([(2, piece) for piece in pieces], [])
    shapes.synchronize()
    post, *fins = (entities[0][1] for entities in glued)
    model.addPhysicalGroup(2, [post], name="post")
    for level in range(PAIRS):
        model.addPhysicalGroup(2, fins[2 * level : 2 * level + 2], name=f"fin{level + 1}")
    outline = [tag for _, tag in model.getBoundary(model.getEntities(2), oriented=False)]
    root = [tag for tag in outline if shapes.getCenterOfMass(1, tag)[1] < THICKNESS / 10]
    model.addPhysicalGroup(1, root, name="root")
    model.addPhysicalGroup(1, [tag for tag in outline if tag not in root], name="surface")
    model.mesh.setSize(model.getEntities(0), THICKNESS / 3 / resolution)
