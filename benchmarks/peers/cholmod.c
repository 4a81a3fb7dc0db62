/* Times CHOLMOD's supernodal analysis and factorisation of one matrix. A benchmark peer only.
   The file holds n, the entries, and then the starts, rows and values of the lower triangle by columns.
   With a second argument the order is AMD alone; otherwise CHOLMOD chooses. */
#include <math.h>
#include <stdio.h>
#include <suitesparse/cholmod.h>
#include <time.h>

static double now(void) {
    struct timespec t;
    clock_gettime(CLOCK_MONOTONIC, &t);
    return t.tv_sec + 1e-9 * t.tv_nsec;
}

int main(int count, char **arguments) {
    FILE *file = fopen(arguments[1], "rb");
    size_t size[2];
    if (!file || fread(size, 8, 2, file) != 2) return 1;
    cholmod_common common;
    cholmod_l_start(&common);
    common.supernodal = CHOLMOD_SUPERNODAL;
    if (count > 2) {
        common.nmethods = 1;
        common.method[0].ordering = CHOLMOD_AMD;
    }
    cholmod_sparse *c = cholmod_l_allocate_sparse(size[0], size[0], size[1], 1, 1, -1, CHOLMOD_REAL, &common);
    if (fread(c->p, 8, size[0] + 1, file) + fread(c->i, 8, size[1], file) + fread(c->x, 8, size[1], file) !=
        size[0] + 1 + 2 * size[1])
        return 1;

    double start = now();
    cholmod_factor *l = cholmod_l_analyze(c, &common);
    double analysed = now();
    if (!cholmod_l_factorize(c, l, &common) || common.status != CHOLMOD_OK) return 1;
    double factored = now(), log_determinant = 0;

    const long *first = l->super, *rows = l->pi, *values = l->px;
    for (size_t s = 0; s < l->nsuper; s++)
        for (long j = 0; j < first[s + 1] - first[s]; j++)
            log_determinant += 2 * log(((double *)l->x)[values[s] + j * (rows[s + 1] - rows[s] + 1)]);
    printf("{\"analysis\": %g, \"factor\": %g, \"log_determinant\": %.17g}\n", analysed - start,
           factored - analysed, log_determinant);
    return 0;
}
