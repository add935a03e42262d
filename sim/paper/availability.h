/* availability.h: the model of section 6.2 of the RFS paper, by its formulas and by Monte Carlo. */
#pragma once
#include <stdint.h>

#define AVAILABILITY_SERVERS_MAX 1000

struct availability_model {
    double mtbf_days;
    double recovery_days;     /* Rg, of a single master */
    double period_days;       /* t: a server fails within it with the chance f = t / MTBF */
    uint64_t servers, copies; /* m and r */
    uint64_t failures;        /* that Monte Carlo draws for each design */
};

struct availability_model availability_of_the_paper(void);

/* Servers that fail independently, and are down for a fixed time. */
struct failing_ring {
    uint64_t servers, copies;
    double mtbf_days, recovery_days;
};

/* The share of the time in which `copies` neighbours are all down, and its standard error. */
struct estimate {
    double share, error;
    uint64_t outages;
};

struct estimate availability_monte_carlo(const struct failing_ring *ring, uint64_t failures);

/* Tables in Markdown, to be freed. The paper's values show only beside its own parameters. */
char *availability_report(const struct availability_model *model);
