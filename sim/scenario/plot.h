/* plot.h: line charts, one above another, as SVG. Axes start at 0. */
#pragma once
#include <glib.h>
#include <stdbool.h>

enum stroke { STROKE_LINE, STROKE_DASHED, STROKE_DOTS /* a line with a dot at each point */ };

struct plot;

struct plot *plot_create(void);

/* Each adds to the last of the thing before it. All text is copied. */
void plot_panel(struct plot *plot, const char *title, const char *x_label, const char *y_label);
void plot_series(struct plot *plot, unsigned colour, enum stroke stroke, const char *name);
void plot_point(struct plot *plot, double x, double y);

/* A labelled upright line across the last panel. Add them from left to right. */
void plot_mark(struct plot *plot, double x, const char *label);

/* Frees the plot. The caller frees the text. */
char *plot_finish(struct plot *plot);
