// Resolves element types, and chooses each launch's geometry.
#include "householder.cuh"
#include "products.cuh"
#include "sparse.cuh"
#include "wy.cuh"

namespace subeig::cuda {

void gram(Block X, Block Y, bool symmetric, Block partial, Block out, Stream stream) {
  with_type(X, [&](auto zero) {
    using F = decltype(zero);
    with_lanes(greater(X.cols, Y.cols), [&](auto lanes) {
      constexpr int tile = decltype(lanes)::value;
      const dim3 grid = grid_of(partial.rows, ceil_div(X.cols, tile), ceil_div(Y.cols, tile));
      launch(gram_segments<tile, F>, grid, kThreads, stream, X.as<F>(), Y.as<F>(),
             partial.as<double>());
    });
  });
  finish_sums(partial, symmetric ? X.cols : 0, out, stream);
}

void rotate(Block X, Block S, Block out, Stream stream) {
  with_type(X, [&](auto zero) {
    using F = decltype(zero);
    multiply_add(X.as<F>(), S.as<F>(), Matrix<F>{}, out.as<F>(), stream);
  });
}

void apply_h(Block Y, Block T, Block B, bool transpose, Block partial, Block inner, Block S,
             Block out, Stream stream) {
  gram(Y, B, false, partial, inner, stream);
  with_type(Y, [&](auto zero) {
    using F = decltype(zero);
    launch(reflect_inner<F>, grid_of(ceil_div(S.rows * S.cols, kThreads)), kThreads, stream,
           T.as<F>(), transpose, inner.as<double>(), S.as<F>());
    multiply_add(Y.as<F>(), S.as<F>(), B.as<F>(), out.as<F>(), stream);
  });
}

void modified_lu(Block Q, Block work, Block inverse, Block Y, Block U, Block T, Block signs,
                 Stream stream) {
  with_type(Q, [&](auto zero) {
    using F = decltype(zero);
    const Index k = Q.cols, rest = Q.rows - k;
    launch(factor_head<F>, grid_of(1), kThreads, stream, Q.as<F>(), work.elements<double>(),
           inverse.as<F>(), Y.as<F>(), U.as<F>(), T.as<F>(), signs.elements<F>());
    if (rest)
      multiply_add(Matrix<F>{Q.as<F>().row(k), rest, k, Q.stride}, inverse.as<F>(), Matrix<F>{},
                   Matrix<F>{Y.as<F>().row(k), rest, k, Y.stride}, stream);
  });
}

void wy_step(Block X, Block W, Block tail, WyState state, Block partial, Stream stream) {
  const Matrix<double> x = X.as<double>(), B = (tail.data ? tail : W).as<double>();
  wy_sums(x, W.as<double>(), state.columns, partial, state.sums, stream);
  if (tail.data)
    wy_sums(x, B, nullptr, partial, state.tail_sums(), stream);
  launch(wy_head_block, grid_of(1), kThreads, stream, x, B, tail.data != nullptr, state);
  launch(wy_update_rows, grid_of(ceil_div(X.rows, kWyTileElements / X.cols)), kThreads, stream, x,
         B, state);
}

void residual(Block X, Block W, Block shifts, Block partial, Block sums, Stream stream) {
  with_type(X, [&](auto zero) {
    using F = decltype(zero);
    with_lanes(X.cols, [&](auto width) {
      constexpr int lanes = decltype(width)::value;
      launch(residual_segments<lanes, F>, grid_of(partial.rows, ceil_div(X.cols, lanes)), kThreads,
             stream, X.as<F>(), W.as<F>(), shifts.elements<const F>(), partial.as<double>());
    });
  });
  finish_sums(partial, 0, sums, stream);
}

void chebyshev_steps(Pattern A, Block values, Block hubs, Block R, Block Z, Block previous,
                     Block weights, double center, Stream stream) {
  with_type(R, [&](auto zero) {
    using F = decltype(zero);
    with_lanes(R.cols, [&](auto width) {
      constexpr int lanes = decltype(width)::value;
      const dim3 grid =
          grid_of(hubs.cols + ceil_div(A.rows, kThreads / lanes), ceil_div(R.cols, lanes));
      for (Index s = 0; 2 * s < weights.rows; ++s) {
        const Step<F> step{A,
                           values.elements<F>(),
                           weights.as<F>().row(2 * s),
                           weights.as<F>().row(2 * s + 1),
                           R.as<F>(),
                           (s % 2 ? previous : Z).as<F>(),
                           (s % 2 ? Z : previous).as<F>(),
                           F(center)};
        launch(chebyshev_step<lanes, F>, grid, kThreads, stream, step, hubs.elements<const Index>(),
               hubs.cols);
      }
    });
  });
}

void sparse_gradient(Pattern A, Block U, Block V, Block out, Stream stream) {
  with_type(U, [&](auto zero) {
    using F = decltype(zero);
    with_lanes(U.cols, [&](auto width) {
      constexpr int lanes = decltype(width)::value;
      launch(gradient_entries<lanes, F>, grid_of(ceil_div(out.cols, kThreads / lanes)), kThreads,
             stream, A, U.as<F>(), V.as<F>(), out.elements<F>(), out.cols);
    });
  });
}

} // namespace subeig::cuda
