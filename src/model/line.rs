//! The straight line that fits some points best.

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Line {
    pub slope: f64,
    /// The share of the points' variance that the line explains.
    pub fit: f64,
    /// The standard error of the slope.
    pub error: f64,
}

/// By least squares. Points that have one x or one y give a flat line that explains nothing.
pub fn line(points: &[(f64, f64)]) -> Line {
    let mean = |of: fn(&(f64, f64)) -> f64| points.iter().map(of).sum::<f64>() / points.len() as f64;
    let (mean_x, mean_y) = (mean(|point| point.0), mean(|point| point.1));
    let sum = |of: fn(f64, f64) -> f64| points.iter().map(|(x, y)| of(x - mean_x, y - mean_y)).sum::<f64>();
    let (xx, xy, yy) = (sum(|x, _| x * x), sum(|x, y| x * y), sum(|_, y| y * y));
    if xx > 0.0 && yy > 0.0 {
        let unexplained = (yy - xy * xy / xx).max(0.0) / (points.len() as f64 - 2.0).max(1.0);
        Line { slope: xy / xx, fit: xy * xy / (xx * yy), error: (unexplained / xx).sqrt() }
    } else {
        Line { slope: 0.0, fit: 0.0, error: 0.0 }
    }
}
