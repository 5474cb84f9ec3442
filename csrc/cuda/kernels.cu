// Resolves element types, and chooses each launch's geometry.
#include "columns.cuh"
#include "dense.cuh"
#include "graphs.cuh"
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
    sum_products<decltype(zero)>({X}, {Y}, {symmetric ? X.cols : 0}, partial,
                                 out.elements<double>(), stream);
  });
}

void multiply(Blocks blocks, Block S, Block B, Block out, Stream stream) {
  Columns X;
  for (const Block &block : blocks)
    X.append({block, {}, 0, 0});
  multiply_add(X, S, B, out, stream);
}

void apply_h(Block Y, Block T, Block B, bool transpose, Block partial, Block out, Stream stream) {
  partial.rows -= 2;
  const Block inner{partial.as<double>().row(partial.rows), Y.cols, B.cols, B.cols,
                    partial.itemsize};
  const Block S{inner.as<double>().row(Y.cols), Y.cols, B.cols, B.cols, partial.itemsize};
  gram(Y, B, false, partial, inner, stream);
  with_type(Y, [&](auto zero) {
    using F = decltype(zero);
    launch(reflect_inner<F>, grid_of(ceil_div(S.rows * S.cols, kThreads)), kThreads, stream,
           T.as<F>(), transpose, inner.as<double>(), S.as<double>());
  });
  multiply_add({Y}, S, B, out, stream);
}

void factor_head(Block Q, Block work, Block inverse, Block Y, Block U, Block T, Block signs,
                 Stream stream) {
  with_type(Q, [&](auto zero) {
    using F = decltype(zero);
    const Index doubles = shared_if_possible(3 * Q.cols * Q.cols);
    launch_sharing(doubles ? eliminate_head<F, true> : eliminate_head<F, false>, grid_of(1),
                   int(lesser(kWarp * Q.cols, kMostThreads)), doubles, stream, Q.as<F>(),
                   work.elements<double>(), inverse.as<F>(), Y.as<F>(), U.as<F>(), T.as<F>(),
                   signs.elements<F>());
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
    const Columns V{X, N, Z};
    Columns with_images = V;
    for (const Part &image : {Part{R, R, unit, 0}, {AN, N, unit, center}, {AZ, Z, unit, center}})
      with_images.append(image);
    sum_products<decltype(zero)>(with_images, V, {V.cols, X.cols}, partial, sums, stream);
  });
  if (X.cols)
    sum_products<double>({X}, {X}, {X.cols}, partial, exact, stream);
  launch(arrange_grams, grid_of(ceil_div(out.rows * out.cols, kThreads)), kThreads, stream,
         static_cast<const double *>(sums), static_cast<const double *>(exact), X.cols,
         out.as<double>());
}

void basis_pairs(Block grams, double least, Ranking ranking, Block work, Block out, Stream stream) {
  const Index n = grams.cols, doubles = shared_if_possible(2 * n * n);
  launch_sharing(doubles ? basis_pairs_block<true> : basis_pairs_block<false>,
                 grid_of(grams.rows / (2 * n)), threads_for(n), doubles, stream, grams.as<double>(),
                 least, ranking, work.elements<double>(), out.as<double>());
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

void random_block(Index seed, Index first_row, Block out, Stream stream) {
  with_type(out, [&](auto zero) {
    using F = decltype(zero);
    launch(random_entries<F>, grid_of(ceil_div(out.rows * out.cols, kThreads)), kThreads, stream,
           std::uint32_t(seed), first_row, out.as<F>());
  });
}

void dense_survey(Block A, bool mirrored, Block partial, Stream stream) {
  with_type(A, [&](auto zero) {
    using F = decltype(zero);
    launch(survey_members<F>, grid_of(partial.rows), kThreads, stream, A.as<F>(), mirrored,
           partial.as<double>());
  });
}

void narrow_step(Block product, Block R, Block Z, Block previous, Block weights, double center,
                 double unit, Block peaks, Block narrow, Stream stream) {
  const float *a = weights.as<float>().row(0), *b = weights.as<float>().row(1);
  const Step<float> step{
      {}, nullptr, a, b, R.as<float>(), Z.as<float>(), previous.as<float>(), float(center)};
  const dim3 grid = grid_of(peaks.rows - 1, ceil_div(Z.cols, kWarp));
  launch(finish_scaled_step, grid, kThreads, stream, step, product.as<float>(), peaks.as<float>());
  if (narrow.data)
    launch(narrow_columns, grid, kThreads, stream, (product.data ? previous : Z).as<float>(),
           float(unit), peaks.as<float>(), narrow.as<__half>());
}

void list_hubs(Pattern A, Index entries, Block hubs, Stream stream) {
  launch(list_pieces, grid_of(ceil_div(A.rows, kThreads)), kThreads, stream, A,
         hub_entries(A, entries), hubs.elements<Piece>());
}

void csr_matmul(Pattern A, Block values, Block hubs, Block slots, Block B, Block out,
                Stream stream) {
  with_type(B, [&](auto zero) {
    using F = decltype(zero);
    const Step<F> step{A, values.elements<F>(), nullptr, nullptr, {}, B.as<F>(), out.as<F>(), 0};
    take_step(step, values.cols, in_packs({B, out}), hubs, slots, stream);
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

void chebyshev_steps(Pattern A, Block values, Block hubs, Block slots, Block R, Block Z,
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
      take_step(step, values.cols, in_packs({R, Z, previous}), hubs, slots, stream);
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

void lanczos_vector_step(Block w, Block v, Block before, Block last, Block found, Block partial,
                         Stream stream) {
  with_type(w, [&](auto zero) {
    using F = decltype(zero);
    double *parts = partial.elements<double>();
    const LanczosStep<F> step{
        before.elements<F>(),    v.elements<F>(),          w.elements<F>(), w.rows,
        last.elements<double>(), found.elements<double>(), parts,           parts + partial.rows};
    for (auto kernel : {remove_before<F>, remove_last<F>, normalize_next<F>})
      launch(kernel, grid_of(partial.rows), kThreads, stream, step);
  });
}

void lanczos_steps(Pattern A, Block values, Block hubs, Block slots, Block vectors, Block table,
                   Block partial, Stream stream) {
  const auto row = [](Block B, Index i) {
    return Block{B.elements<char>() + i * B.stride * B.itemsize, B.cols, 1, 1, B.itemsize};
  };
  for (Index s = 1; s < table.rows; ++s) {
    const Block v = row(vectors, s % 3), w = row(vectors, (s + 1) % 3);
    csr_matmul(A, values, hubs, slots, v, w, stream);
    lanczos_vector_step(w, v, row(vectors, (s + 2) % 3), row(table, s - 1), row(table, s), partial,
                        stream);
  }
}

void lanczos_block_step(Block V, Index old, Index coupled, Block block, double floor, Block partial,
                        Block out, Stream stream) {
  with_type(V, [&](auto zero) {
    using F = decltype(zero);
    const Index count = block.rows / V.cols, segments = partial.rows / count - 1;
    for (int number = 0; number < kLanczosRounds; ++number) {
      const Index first = number ? 0 : coupled, rows = old + kLanczosBlock - first;
      const LanczosRound<F> round{
          {V.as<F>().row(first), rows, V.cols, V.stride},
          V.rows / count,
          block.elements<F>(),
          {partial.elements<double>(), segments, partial.cols, partial.stride},
          out.elements<double>(),
          number,
          floor};
      launch(sum_shares<F>, grid_of(segments, ceil_div(rows, kWarps), count), kThreads, stream,
             round);
      launch(orthonormalize_block<F>, grid_of(ceil_div(V.cols, kThreads), 1, count), kThreads,
             stream, round);
    }
  });
}

void projected_update(Block product, Block R, Block Z, Block previous, Block weights, Block center,
                      Block Y, Block partial, Stream stream) {
  with_type(R, [&](auto zero) {
    using F = decltype(zero);
    const F *a = weights.as<F>().row(0), *b = weights.as<F>().row(1);
    const Step<F> step{
        {}, nullptr, a, b, R.as<F>(), Z.as<F>(), previous.as<F>(), 0, center.elements<const F>()};
    launch(finish_and_sum<F>, grid_of(partial.rows), kThreads, stream, step, product.as<F>(),
           Y.as<F>(), partial.as<F>());
    launch(subtract_shares<F>, grid_of(partial.rows), kThreads, stream, Y.as<F>(), partial.as<F>(),
           previous.as<F>());
  });
}

void symmetric_outer(Block U, Block V, Block out, Stream stream) {
  with_type(U, [&](auto zero) {
    with_type(out, [&](auto narrow) {
      using F = decltype(zero);
      using Out = decltype(narrow);
      const Index across = ceil_div(out.cols, kOuterSide);
      launch(outer_squares<F, Out>, grid_of(out.rows / out.cols * across * across), kThreads,
             stream, U.as<F>(), V.as<F>(), out.as<Out>());
    });
  });
}

void normalized_laplacian(Block rows, Block columns, Block weights, Block degrees, Block values,
                          Block roots, Stream stream) {
  launch(normalize_entries, grid_of(ceil_div(values.cols, kThreads)), kThreads, stream,
         rows.elements<const Index>(), columns.elements<const Index>(), values.cols,
         weights.elements<const double>(), degrees.elements<const double>(),
         values.elements<double>(), roots.elements<double>());
}

void laplacian_gradient(Pattern pattern, Block mirror, Block places, Block values, Block roots,
                        Block values_bar, Block roots_bar, Block degrees_bar, Block out,
                        Stream stream) {
  const Laplacian L{pattern, mirror.elements<Index>(), values.elements<double>(),
                    roots.elements<double>(), values_bar.elements<double>()};
  launch(gradient_of_degrees, grid_of(ceil_div(pattern.rows, kWarps)), kThreads, stream, L,
         roots_bar.elements<const double>(), degrees_bar.elements<double>());
  launch(gradient_of_edges, grid_of(ceil_div(out.cols, kThreads)), kThreads, stream, L,
         degrees_bar.elements<const double>(), places.elements<const Index>(), out.cols,
         out.elements<double>());
}

void deflated_laplacians(Block members, Pattern L, Block values, Block null, Block nodes,
                         Block places, Block tops, Block out, Stream stream) {
  launch(deflate_component, grid_of(members.rows), kThreads, stream, members.as<Index>(), L,
         values.elements<const double>(), null.elements<const double>(),
         nodes.elements<const Index>(), places.elements<const Index>(), tops.elements<double>(),
         out.elements<double>());
}

void sparse_gradient(Pattern A, Block U, Block V, Block out, Stream stream) {
  with_type(U, [&](auto zero) {
    using F = decltype(zero);
    const Index threads = ceil_div(out.cols, kGradientRun) * kGradientLanes;
    launch(in_packs({U, V}) ? gradient_entries<4, F> : gradient_entries<1, F>,
           grid_of(ceil_div(threads, kThreads)), kThreads, stream, A, U.as<F>(), V.as<F>(),
           out.elements<F>(), out.cols);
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

void diagonalize(Block members, Index order, Block entries, Block work, Block scales, Block values,
                 Block vectors, Stream stream) {
  with_type(entries, [&](auto zero) {
    using F = decltype(zero);
    const Index doubles = shared_if_possible(2 * order * order);
    launch_sharing(doubles ? diagonalize_member<F, true> : diagonalize_member<F, false>,
                   grid_of(members.rows), threads_for(order), doubles, stream,
                   members.elements<const Member>(), entries.elements<const F>(),
                   work.elements<double>(), scales.elements<double>(), values.elements<double>(),
                   vectors.elements<double>());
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
