// The stages of one explicit Runge–Kutta step, for dynamics/adaptive.py. The lanes are columns.
//
// Diffrax supplies the tableau, and decides on every step. A node feels only those before it, so
// each takes all of its stages in turn, and G passes through memory once.
#pragma once

#include <array>
#include <vector>

#include "lanes.h"

template <class T>
struct RungeKutta {
  static constexpr int kStages = 7;
  using Amplitude = Complex<Vector<T>>;

  // The last stage is the result. Both parts are multiplied by the length of the step.
  struct Tableau {
    T stages[kStages][kStages], error[kStages];
  };
  // G and ∫|G|² dt, as planes [node][column]. The integral is null if it is not wanted.
  template <class Value>
  struct State {
    Value *re, *im, *integral;
  };

  Index nodes, columns;
  const Tableau& tableau;
  const Complex<T>* couplings;  // [stage][node]
  const T* decay;               // [node]

  void step(State<const T> before, State<T> after, State<T> error) const {
    std::vector<Fields> fields((columns + kLanes<T> - 1) / kLanes<T>);
    for (Index node = 0; node < nodes; ++node) {
      for (Index first = 0; first < columns; first += kLanes<T>) {
        const Index at = node * columns + first, left = columns - first;
        Change change{};
        // Light travels one way, so a node holds nothing of the columns after its own.
        if (first <= node) {
          const Amplitude start{load(before.re + at, left), load(before.im + at, left)};
          change = through_stages(node, start, fields[first / kLanes<T>]);
        }
        store(after.re + at, left, change.end.re), store(after.im + at, left, change.end.im);
        store(error.re + at, left, change.error.re), store(error.im + at, left, change.error.im);
        if (before.integral) {
          store(after.integral + at, left, load(before.integral + at, left) + change.held);
          store(error.integral + at, left, change.held_error);
        }
      }
    }
  }

 private:
  using Fields = std::array<Amplitude, kStages>;
  struct Change {
    Amplitude end, error;
    Vector<T> held, held_error;
  };

  Change through_stages(Index node, Amplitude start, Fields& fields) const {
    Change change{};
    Amplitude slopes[kStages];
#pragma GCC unroll 7
    for (int stage = 0; stage < kStages; ++stage) {
      Amplitude c = start;
#pragma GCC unroll 7
      for (int k = 0; k < stage; ++k) c = c + tableau.stages[stage][k] * slopes[k];
      slopes[stage] = slope(couplings[stage * nodes + node], decay[node], c, fields[stage]);
      change = {c, change.error + tableau.error[stage] * slopes[stage],
                change.held + tableau.stages[kStages - 1][stage] * abs2(c),
                change.held_error + tableau.error[stage] * abs2(c)};
    }
    return change;
  }

  // dc/dt = −(|g|² + γ) c/2 − g f_in, and f_out = f_in + g* c.
  static Amplitude slope(Complex<T> g, T decay, Amplitude c, Amplitude& field) {
    const Amplitude change = -(abs2(g) + decay) / 2 * c - g * field;
    field = add_overlap(field, g, c);
    return change;
  }
};
