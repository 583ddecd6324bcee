/* A tiny library of imported functions in AMPL's convention. Only the fields that it uses are named. */
#include <string.h>

typedef struct {
    int n_arguments, n_reals;
    int *kinds;
    double *reals;
    const char **strings;
    double *gradient, *hessian;
    void *unused[5];
    const char *error;
} Call;

typedef struct Host {
    void *unused;
    void (*add)(const char *name, double (*function)(Call *), int kind, int n_arguments, void *data, struct Host *);
} Host;

enum { REALS_ONLY = 0, TAKES_STRINGS = 1 };

/* outflow(fluid, k, level) = density * k * level^2 */
static double outflow(Call *call) {
    const char *fluid = call->strings[0];
    double k = call->reals[0], level = call->reals[1];
    double density = !strcmp(fluid, "water") ? 1 : !strcmp(fluid, "brine") ? 2 : 0;
    if (!density) {
        call->error = "no such fluid";
        return 0;
    }
    if (call->gradient) {
        call->gradient[0] = density * level * level;
        call->gradient[1] = 2 * density * k * level;
    }
    if (call->hessian) {
        call->hessian[0] = 0;
        call->hessian[1] = 2 * density * level;
        call->hessian[2] = 2 * density * k;
    }
    return density * k * level * level;
}

static double cube(Call *call) {
    if (call->gradient)
        call->error = "'no derivatives";
    return call->reals[0] * call->reals[0] * call->reals[0];
}

void funcadd_ASL(Host *host) {
    host->add("outflow", outflow, TAKES_STRINGS, 3, 0, host);
    host->add("cube", cube, REALS_ONLY, 1, 0, host);
}
