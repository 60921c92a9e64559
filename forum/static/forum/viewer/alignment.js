// Works out how to lay one photograph on another, from the same landmarks in both. Points are in pixels.

// Two landmarks must be at least this share of the photograph's width apart.
const LEAST_SPREAD = 0.05;
// Three landmarks allow for a tilt only if their triangle is at least this high for its longest side.
const LEAST_TRIANGLE_HEIGHT = 0.15;
// No camera stretches one axis more than this against the other, so the clicks must have been wrong.
const MOST_STRETCH = 1.3;

const apart = ([x1, y1], [x2, y2]) => Math.hypot(x2 - x1, y2 - y1);
const longestSide = (points) => Math.max(...points.map((point, at) => apart(point, points.at(at - 1))));
const centre = (points) => [0, 1].map((axis) => points.reduce((sum, point) => sum + point[axis], 0) / points.length);

// Returns the shift, turn and scale that fit the points best, by least squares.
function similarity(from, to) {
  const [fromX, fromY] = centre(from);
  const [toX, toY] = centre(to);
  let [dot, cross, norm] = [0, 0, 0];
  from.forEach((point, at) => {
    const [x, y, u, v] = [point[0] - fromX, point[1] - fromY, to[at][0] - toX, to[at][1] - toY];
    dot += x * u + y * v;
    cross += x * v - y * u;
    norm += x * x + y * y;
  });
  const [a, b] = [dot / norm, cross / norm];
  return new DOMMatrix([a, b, -b, a, toX - a * fromX + b * fromY, toY - b * fromX - a * fromY]);
}

// Returns the matrix that takes (0, 0), (1, 0) and (0, 1) to the three points.
function basis(points) {
  const [x0, y0, x1, y1, x2, y2] = points.flat();
  return new DOMMatrix([x1 - x0, y1 - y0, x2 - x0, y2 - y0, x0, y0]);
}

const determinant = ({ a, b, c, d }) => a * d - b * c;
const isTriangle = (points) => Math.abs(determinant(basis(points))) > LEAST_TRIANGLE_HEIGHT * longestSide(points) ** 2;

// Returns the matrix that takes the points `from` to the points `to`, or throws an error that says what is wrong.
export function alignment(from, to, fromWidth, toWidth) {
  if (longestSide(from) < LEAST_SPREAD * fromWidth || longestSide(to) < LEAST_SPREAD * toWidth) {
    throw new Error("The points are too close together. Choose landmarks that lie far apart.");
  }
  if (from.length < 3 || !isTriangle(from) || !isTriangle(to)) return similarity(from, to);
  const matrix = basis(to).multiply(basis(from).inverse());
  const { a, b, c, d } = matrix;
  const [turning, skewing] = [Math.hypot(a + d, b - c), Math.hypot(a - d, b + c)];
  if (determinant(matrix) <= 0 || (turning + skewing) / (turning - skewing) > MOST_STRETCH) {
    throw new Error("The points do not match. Click the same landmarks in the same order.");
  }
  return matrix;
}
