// Resolves element types, and chooses each launch's geometry.
#include "davidson.cuh"
#include "householder.cuh"
#include "lanczos.cuh"
#include "products.cuh"
#include "ritz.cuh"
#include "sparse.cuh"
#include "stacks.cuh"
#include "survey.cuh"
#include "wy.cuh"

namespace subeig::cuda {

void gram(Block X, Block Y, bool symmetric, Block partial, Block out, Stream stream) {
  with_type(X, [&](auto zero) {
    using F = decltype(zero);
    sum_products(X.as<F>(), Y.as<F>(), {symmetric ? X.cols : 0}, partial, out.elements<double>(),
                 stream);
  });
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
  finish_sums(partial, 0, sums.elements<double>(), stream);
}

void projected_pairs(Block G, Block H, Ranking ranking, double least_independence, Block work,
                     Block out, Stream stream) {
  launch(projected_block, grid_of(1), kThreads, stream, G.elements<const double>(),
         H.elements<const double>(), ranking, least_independence, work.elements<double>(),
         out.as<double>());
}

void basis_combine(Blocks blocks, Block S, Block out, Block partial, Block gram, Stream stream) {
  with_type(out, [&](auto zero) {
    using F = decltype(zero);
    const Matrix<F> sum = out.as<F>();
    Matrix<F> part = S.as<F>(), before{};
    for (Index first = 0, count = blocks.last - blocks.first; first < count; first += kMostParts) {
      const auto basis =
          basis_of<F>(blocks.first + first, blocks.first + lesser(first + kMostParts, count));
      part.rows = basis.cols;
      multiply_add(basis, part, before, sum, stream);
      part.data = part.row(part.rows), before = sum;
    }
    sum_products(sum, sum, {sum.cols}, partial, gram.elements<double>(), stream);
  });
}

void chebyshev_weights(Block shifts, double center, double radius, Block out, Stream stream) {
  with_type(out, [&](auto zero) {
    using F = decltype(zero);
    launch(weights_of_columns<F>, grid_of(1), kThreads, stream, shifts.elements<const double>(),
           center, radius, out.as<F>());
  });
}

void basis_grams(Block X, Block N, Block Z, Block R, Block AN, Block AZ, double center, double unit,
                 Block partial, Block work, Block out, Stream stream) {
  double *sums = work.elements<double>(), *exact = sums + out.rows * out.cols;
  with_type(Z, [&](auto zero) {
    using F = decltype(zero);
    const DavidsonBasis<F> V{X.as<double>(), N.as<F>(), Z.as<F>(), R.as<F>(), AN.as<F>(),
                             AZ.as<F>(),     F(center), F(unit),   X.rows,    out.cols};
    DavidsonBasis<F> with_images = V;
    with_images.cols = out.rows;
    sum_products(with_images, V, {V.cols, X.cols}, partial, sums, stream);
  });
  if (X.cols)
    sum_products(X.as<double>(), X.as<double>(), {X.cols}, partial, exact, stream);
  launch(arrange_grams, grid_of(ceil_div(out.rows * out.cols, kThreads)), kThreads, stream,
         static_cast<const double *>(sums), static_cast<const double *>(exact), X.cols,
         out.as<double>());
}

void basis_pairs(Block grams, Block values, Projection how, Ranking ranking, Block work, Block out,
                 Stream stream) {
  launch(basis_pairs_block, grid_of(grams.rows / (2 * grams.cols)), kThreads, stream,
         grams.as<double>(), values.elements<const double>(), int(values.cols), how, ranking,
         work.elements<double>(), out.as<double>());
}

void rotate_basis(Block X, Block N, Block Z, Block S, Stream stream) {
  N.cols = S.rows - X.cols - Z.cols; // as it is read
  with_type(Z, [&](auto zero) {
    using F = decltype(zero);
    const DavidsonBasis<F> V{X.as<double>(), N.as<F>(), Z.as<F>(), {}, {}, {}, 0, 0,
                             X.rows,         S.rows};
    launch(rotate_basis_rows<F>, grid_of(ceil_div(X.rows, kBasisTileElements / S.rows)), kThreads,
           stream, V, S.as<double>());
  });
}

void basis_residuals(Block X, Block W, Block values, Block R, Block partial, Block squares,
                     Stream stream) {
  with_type(R, [&](auto zero) {
    using F = decltype(zero);
    with_lanes(X.cols, [&](auto width) {
      constexpr int lanes = decltype(width)::value;
      launch(basis_residual_segments<lanes, F>, grid_of(partial.rows, ceil_div(X.cols, lanes)),
             kThreads, stream, X.as<double>(), W.as<double>(), values.elements<const double>(),
             R.as<F>(), partial.as<double>());
    });
  });
  finish_sums(partial, 0, squares.elements<double>(), stream);
}

void basis_step(Pattern A, Block values, Block hubs, Block chunks, Block rough, BasisBlocks V,
                Block shifts, Projection how, Ranking ranking, Block partial, Block work,
                Block found, Block squares, Stream stream) {
  const Index width = found.cols;
  const Block N = V.known_neighbours(),
              grams{work.as<double>().row(5 * width), 2 * width, width, width, work.itemsize};
  if (N.cols)
    csr_matmul(A, rough, hubs, chunks, N, V.AN, stream);
  csr_matmul(A, rough, hubs, chunks, V.Z, V.AZ, stream);
  basis_grams(V.X, N, V.Z, V.R, V.AN, V.AZ, how.center, how.unit, partial, work, grams, stream);
  basis_pairs(grams, shifts, how, ranking, work, found, stream);
  rotate_basis(V.X, V.N, V.Z, leading_vectors(found, V), stream);
  csr_matmul(A, values, hubs, chunks, V.X, V.W, stream);
  partial.cols = partial.stride = V.X.cols;
  basis_residuals(V.X, V.W, leading_values(found, V), V.R, partial, squares, stream);
}

void random_block(Index seed, Index first_row, Block out, Stream stream) {
  with_type(out, [&](auto zero) {
    using F = decltype(zero);
    launch(random_entries<F>, grid_of(ceil_div(out.rows * out.cols, kThreads)), kThreads, stream,
           std::uint32_t(seed), first_row, out.as<F>());
  });
}

void dense_matmul(Block A, Block which, Block B, Block out, Stream stream) {
  const int tile = B.cols <= 8 ? 8 : 16;
  const Index blocks = B.rows / A.cols * ceil_div(A.cols, kDenseBlockRows);
  launch(tile == 8 ? multiply_dense<8> : multiply_dense<16>,
         grid_of(blocks, ceil_div(B.cols, tile)), kThreads, stream, A.as<float>(),
         which.elements<const Index>(), B.as<float>(), out.as<float>());
}

void csr_matmul(Pattern A, Block values, Block hubs, Block chunks, Block B, Block out,
                Stream stream) {
  with_type(B, [&](auto zero) {
    using F = decltype(zero);
    const Step<F> step{A, values.elements<F>(), nullptr, nullptr, {}, B.as<F>(), out.as<F>(), 0};
    take_step(step, hubs, chunks, stream);
  });
}

void chebyshev_update(Block product, Block R, Block Z, Block previous, Block weights, double center,
                      Stream stream) {
  with_type(R, [&](auto zero) {
    using F = decltype(zero);
    const F *a = weights.as<F>().row(0), *b = weights.as<F>().row(1);
    const Step<F> step{{}, nullptr, a, b, R.as<F>(), Z.as<F>(), previous.as<F>(), F(center)};
    launch(finish_step<F>, grid_of(ceil_div(R.rows * R.cols, kThreads)), kThreads, stream, step,
           product.as<F>());
  });
}

void chebyshev_steps(Pattern A, Block values, Block hubs, Block chunks, Block R, Block Z,
                     Block previous, Block weights, double center, Block center_at, Stream stream) {
  with_type(R, [&](auto zero) {
    using F = decltype(zero);
    for (Index s = 0; 2 * s < weights.rows; ++s) {
      const Step<F> step{A,
                         values.elements<F>(),
                         weights.as<F>().row(2 * s),
                         weights.as<F>().row(2 * s + 1),
                         R.as<F>(),
                         (s % 2 ? previous : Z).as<F>(),
                         (s % 2 ? Z : previous).as<F>(),
                         F(center),
                         center_at.elements<const F>()};
      take_step(step, hubs, chunks, stream);
    }
  });
}

void first_terms(Block R, Block weights, Block Z, Block previous, Stream stream) {
  with_type(R, [&](auto zero) {
    using F = decltype(zero);
    const Step<F> step{{},        nullptr,   weights.elements<F>(), nullptr,
                       R.as<F>(), Z.as<F>(), previous.as<F>(),      0};
    launch(first_step<F>, grid_of(ceil_div(R.rows * R.cols, kThreads)), kThreads, stream, step);
  });
}

void lanczos_steps(Pattern A, Block values, Block hubs, Block chunks, Block vectors, Block table,
                   Block partial, Stream stream) {
  with_type(vectors, [&](auto zero) {
    using F = decltype(zero);
    const auto vector = [&](Index s) { return vectors.as<F>().row(s % 3); };
    const auto column = [&](Index s) { return Block{vector(s), A.rows, 1, 1, sizeof(F)}; };
    double *parts = partial.elements<double>();
    for (Index s = 1; s < table.rows; ++s) {
      csr_matmul(A, values, hubs, chunks, column(s), column(s + 1), stream);
      const LanczosStep<F> step{
          vector(s + 2), vector(s),           vector(s + 1), A.rows, table.as<double>().row(s),
          parts,         parts + partial.rows};
      for (auto kernel : {remove_before<F>, remove_last<F>, normalize_next<F>})
        launch(kernel, grid_of(partial.rows), kThreads, stream, step);
    }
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

void survey(Block offsets, Block columns, Block values, Index width, Block chunks, Block partial,
            Stream stream) {
  with_type(values, [&](auto zero) {
    using F = decltype(zero);
    const auto run = [&](auto index) {
      using Column = decltype(index);
      using Source = Entries<Column, F>;
      const Source A{offsets.elements<const Index>(), offsets.cols - 1,
                     columns.elements<const Column>(), values.elements<const F>(), width};
      if (chunks.rows)
        launch(survey_chunks<Source>, grid_of(chunks.rows), kThreads, stream, A,
               chunks.elements<Findings>());
      launch(survey_rows<Source>, grid_of(partial.rows), kThreads, stream, A,
             chunks.elements<const Findings>(), partial.as<double>());
    };
    columns.itemsize == sizeof(Index) ? run(Index{}) : run(std::int32_t{});
  });
}

void csr_asymmetry(Pattern A, Block values, Block means, Block partial, Stream stream) {
  with_type(values, [&](auto zero) {
    using F = decltype(zero);
    launch(compare_mirrors<F>, grid_of(partial.cols), kThreads, stream, A,
           values.elements<const F>(), values.cols, means.elements<double>(),
           partial.elements<double>());
  });
}

void diagonalize(Block members, Block entries, Block work, Block scales, Block values,
                 Block vectors, Stream stream) {
  with_type(entries, [&](auto zero) {
    using F = decltype(zero);
    with_type(vectors, [&](auto working) {
      using W = decltype(working);
      launch(diagonalize_member<F, W>, grid_of(members.rows), kThreads, stream,
             members.elements<const Member>(), entries.elements<const F>(), work.elements<W>(),
             scales.elements<double>(), values.elements<double>(), vectors.elements<W>());
    });
  });
}

void stack_pairs(Block members, Block entries, Block scales, Block vectors, Block chosen, Block X,
                 Block sums, Stream stream) {
  with_type(entries, [&](auto zero) {
    using F = decltype(zero);
    launch(member_pairs<F>, grid_of(members.rows), kThreads, stream,
           members.elements<const Member>(), entries.elements<const F>(),
           scales.elements<const double>(), vectors.elements<const double>(), chosen.as<Index>(),
           X.as<double>(), sums.as<double>());
  });
}

void stack_resolve(Block members, Block scales, Block values, Block vectors, Block chosen, Block B,
                   Block shares, Block Z, Stream stream) {
  launch(resolve_member, grid_of(members.rows), kThreads, stream, members.elements<const Member>(),
         scales.elements<const double>(), values.elements<const double>(),
         vectors.elements<const double>(), chosen.as<Index>(), B.as<double>(), shares.as<double>(),
         Z.as<double>());
}

void segment_gram(Block offsets, Block U, Block V, Block out, Stream stream) {
  with_type(U, [&](auto zero) {
    using F = decltype(zero);
    launch(gram_of_segment<F>, grid_of(out.rows * ceil_div(out.cols, kWarp)), kThreads, stream,
           offsets.elements<const Index>(), U.as<F>(), V.as<F>(), out.as<F>());
  });
}

void segment_rotate(Block offsets, Block X, Block S, Block B, Block out, Stream stream) {
  with_type(X, [&](auto zero) {
    using F = decltype(zero);
    launch(rotate_segments<F>, grid_of(ceil_div(out.rows * out.cols, kThreads)), kThreads, stream,
           offsets.elements<const Index>(), X.as<F>(), S.as<F>(), B.as<F>(), out.as<F>());
  });
}

} // namespace subeig::cuda
