#include "sim/scenario/plot.h"

#include <math.h>

enum { WIDTH = 860, PANEL_HEIGHT = 290, LEFT = 70, RIGHT = 630, TOP = 40, BOTTOM = 240, ROW = 18 };
enum { MARK_GAP = 13 }; /* a label closer than this to the last would be unreadable */

/* From Okabe and Ito's palette, which colour-blind readers can tell apart. */
static const char *const colours[] = {"#0072b2", "#d55e00", "#009e73",
                                      "#cc79a7", "#e69f00", "#555555"};

struct point {
    double x, y;
};

/* A series, or a mark at its one point. */
struct line {
    char *name;
    const char *colour;
    enum stroke stroke;
    GArray *points;
};

struct panel {
    char *title, *x_label, *y_label;
    GPtrArray *series, *marks;
    struct point most, step;
};

struct plot {
    GPtrArray *panels;
};

static void line_free(void *item)
{
    struct line *line = item;
    g_array_unref(line->points);
    g_free(line->name);
    g_free(line);
}

static void panel_free(void *item)
{
    struct panel *panel = item;
    g_ptr_array_unref(panel->series);
    g_ptr_array_unref(panel->marks);
    g_free(panel->title);
    g_free(panel->x_label);
    g_free(panel->y_label);
    g_free(panel);
}

static void *last_of(const GPtrArray *array)
{
    g_assert(array->len > 0);
    return array->pdata[array->len - 1];
}

static struct line *line_add(GPtrArray *lines, const char *name)
{
    struct line *line = g_new0(struct line, 1);
    line->name = g_markup_escape_text(name, -1);
    line->points = g_array_new(FALSE, FALSE, sizeof(struct point));
    g_ptr_array_add(lines, line);
    return line;
}

struct plot *plot_create(void)
{
    struct plot *plot = g_new(struct plot, 1);
    plot->panels = g_ptr_array_new_with_free_func(panel_free);
    return plot;
}

void plot_panel(struct plot *plot, const char *title, const char *x_label, const char *y_label)
{
    struct panel panel = {
        g_markup_escape_text(title, -1),           g_markup_escape_text(x_label, -1),
        g_markup_escape_text(y_label, -1),         g_ptr_array_new_with_free_func(line_free),
        g_ptr_array_new_with_free_func(line_free),
    };
    g_ptr_array_add(plot->panels, g_memdup2(&panel, sizeof panel));
}

void plot_series(struct plot *plot, unsigned colour, enum stroke stroke, const char *name)
{
    struct panel *panel = last_of(plot->panels);
    struct line *series = line_add(panel->series, name);
    series->colour = colours[colour % G_N_ELEMENTS(colours)];
    series->stroke = stroke;
}

void plot_point(struct plot *plot, double x, double y)
{
    struct panel *panel = last_of(plot->panels);
    struct line *series = last_of(panel->series);
    g_array_append_vals(series->points, &(struct point){x, y}, 1);
    panel->most = (struct point){MAX(panel->most.x, x), MAX(panel->most.y, y)};
}

void plot_mark(struct plot *plot, double x, const char *label)
{
    struct panel *panel = last_of(plot->panels);
    g_array_append_vals(line_add(panel->marks, label)->points, &(struct point){x, 0}, 1);
}

/* ---- Drawing ---- */

/* 1, 2 or 5 times a power of ten, such that at most `count` of them reach `most`. */
static double round_step(double most, double count)
{
    double least = (most > 0 ? most : 1) / count, power = pow(10, floor(log10(least)));
    return power * (least <= power ? 1 : least <= 2 * power ? 2 : least <= 5 * power ? 5 : 10);
}

static void fit_axes(struct panel *panel)
{
    panel->step = (struct point){round_step(panel->most.x, 10), round_step(panel->most.y, 6)};
    panel->most.x = MAX(ceil(panel->most.x / panel->step.x - 1e-9), 1) * panel->step.x;
    panel->most.y = MAX(ceil(panel->most.y / panel->step.y - 1e-9), 1) * panel->step.y;
}

static struct point place(const struct panel *panel, struct point point)
{
    return (struct point){LEFT + (RIGHT - LEFT) * point.x / panel->most.x,
                          BOTTOM - (BOTTOM - TOP) * point.y / panel->most.y};
}

static void draw_text(GString *svg, struct point at, const char *attributes, const char *text)
{
    g_string_append_printf(svg, "<text x='%.1f' y='%.1f' %s>%s</text>\n", at.x, at.y, attributes,
                           text);
}

static void draw_axes(GString *svg, const struct panel *panel)
{
    char number[32];
    for (int i = 0; i <= lround(panel->most.y / panel->step.y); i++) {
        double y = place(panel, (struct point){0, i * panel->step.y}).y;
        g_string_append_printf(svg, "<path d='M%d %.1fH%d' stroke='%s'/>\n", LEFT, y, RIGHT,
                               i ? "#e4e4e4" : "#444");
        g_snprintf(number, sizeof number, "%g", i * panel->step.y);
        draw_text(svg, (struct point){LEFT - 8, y + 4}, "text-anchor='end'", number);
    }
    for (int i = 0; i <= lround(panel->most.x / panel->step.x); i++) {
        double x = place(panel, (struct point){i * panel->step.x, 0}).x;
        g_string_append_printf(svg, "<path d='M%.1f %dv4' stroke='#444'/>\n", x, BOTTOM);
        g_snprintf(number, sizeof number, "%g", i * panel->step.x);
        draw_text(svg, (struct point){x, BOTTOM + ROW}, "text-anchor='middle'", number);
    }
    draw_text(svg, (struct point){LEFT, TOP - 16}, "font-size='14' font-weight='bold'",
              panel->title);
    draw_text(svg, (struct point){(LEFT + RIGHT) / 2.0, BOTTOM + 2 * ROW}, "text-anchor='middle'",
              panel->x_label);
    draw_text(svg, (struct point){-(TOP + BOTTOM) / 2.0, ROW},
              "text-anchor='middle' transform='rotate(-90)'", panel->y_label);
}

static void draw_series(GString *svg, const struct panel *panel, const struct line *series,
                        guint row)
{
    double legend_y = TOP + 6 + row * ROW;
    g_string_append_printf(
        svg, "<path fill='none' stroke='%s' stroke-width='1.8' %sd='M%d %.1fh22", series->colour,
        series->stroke == STROKE_DASHED ? "stroke-dasharray='5 4' " : "", RIGHT + 14, legend_y);
    for (guint i = 0; i < series->points->len; i++) {
        struct point at = place(panel, g_array_index(series->points, struct point, i));
        g_string_append_printf(svg, "%c%.1f %.1f", i ? 'L' : 'M', at.x, at.y);
    }
    g_string_append(svg, "'/>\n");
    for (guint i = 0; series->stroke == STROKE_DOTS && i < series->points->len; i++) {
        struct point at = place(panel, g_array_index(series->points, struct point, i));
        g_string_append_printf(svg, "<circle cx='%.1f' cy='%.1f' r='3' fill='%s'/>\n", at.x, at.y,
                               series->colour);
    }
    draw_text(svg, (struct point){RIGHT + 42, legend_y + 4}, "", series->name);
}

static void draw_marks(GString *svg, const struct panel *panel)
{
    double labelled_x = 0;
    for (guint i = 0; i < panel->marks->len; i++) {
        const struct line *mark = panel->marks->pdata[i];
        double x = place(panel, g_array_index(mark->points, struct point, 0)).x;
        g_string_append_printf(
            svg, "<path d='M%.1f %dV%d' stroke='#888' stroke-dasharray='2 3'/>\n", x, TOP, BOTTOM);
        double label_x = MAX(x, labelled_x + MARK_GAP);
        if (label_x > x + 2 * MARK_GAP)
            continue;
        labelled_x = label_x;
        draw_text(svg, (struct point){-TOP - 3, label_x + 12},
                  "text-anchor='end' font-size='11' fill='#555' transform='rotate(-90)'",
                  mark->name);
    }
}

char *plot_finish(struct plot *plot)
{
    GString *svg = g_string_new(NULL);
    g_string_printf(svg,
                    "<svg xmlns='http://www.w3.org/2000/svg' width='%d' height='%u' "
                    "font-family='sans-serif' font-size='12' fill='#222'>\n"
                    "<rect width='100%%' height='100%%' fill='white'/>\n",
                    WIDTH, PANEL_HEIGHT * plot->panels->len);
    for (guint i = 0; i < plot->panels->len; i++) {
        struct panel *panel = plot->panels->pdata[i];
        fit_axes(panel);
        g_string_append_printf(svg, "<g transform='translate(0 %u)'>\n", i * PANEL_HEIGHT);
        draw_axes(svg, panel);
        draw_marks(svg, panel);
        for (guint row = 0; row < panel->series->len; row++)
            draw_series(svg, panel, panel->series->pdata[row], row);
        g_string_append(svg, "</g>\n");
    }
    g_string_append(svg, "</svg>\n");
    g_ptr_array_unref(plot->panels);
    g_free(plot);
    return g_string_free(svg, FALSE);
}
