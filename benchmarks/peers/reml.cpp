// The multi-trait animal model for TMB. With b integrated out as well as u, its optimum is REML.
#include <TMB.hpp>

template <class Type>
matrix<Type> covariance(vector<Type> elements, int traits) {
    matrix<Type> root(traits, traits);
    root.setZero();
    for (int i = 0, at = 0; i < traits; i++)
        for (int j = 0; j <= i; j++, at++) root(i, j) = i == j ? exp(elements(at)) : elements(at);
    return root * root.transpose();
}

template <class Type>
Type objective_function<Type>::operator()() {
    DATA_MATRIX(y);          // records x traits, zero where missing
    DATA_SPARSE_MATRIX(x);   // a row for each element of y, by columns
    DATA_IVECTOR(animal);
    DATA_IVECTOR(pattern);
    DATA_MATRIX(recorded);   // patterns x traits
    DATA_SPARSE_MATRIX(a_inverse);
    PARAMETER_VECTOR(genetic);
    PARAMETER_VECTOR(residual);
    PARAMETER_VECTOR(b);
    PARAMETER_MATRIX(u);

    int records = y.rows(), traits = y.cols();
    matrix<Type> g = covariance(genetic, traits), r = covariance(residual, traits);
    Type log_determinant;
    matrix<Type> g_inverse = atomic::matinvpd(g, log_determinant), squares = u.transpose() * (a_inverse * u);
    Type deviance = u.rows() * log_determinant + (g_inverse * squares).trace();

    vector<Type> mean = x * b;
    for (int p = 0; p < recorded.rows(); p++) {
        matrix<Type> block(traits, traits);
        for (int i = 0; i < traits; i++)
            for (int j = 0; j < traits; j++)
                block(i, j) = recorded(p, i) * recorded(p, j) > 0 ? r(i, j) : Type(i == j);
        matrix<Type> inverse = atomic::matinvpd(block, log_determinant);
        for (int k = 0; k < records; k++) {
            if (pattern(k) != p) continue;
            vector<Type> e(traits);
            for (int t = 0; t < traits; t++) e(t) = recorded(p, t) * (y(k, t) - mean(k + t * records) - u(animal(k), t));
            deviance += log_determinant + (e * (inverse * e)).sum();
        }
    }
    REPORT(g);
    REPORT(r);
    return deviance / 2;
}
