# Runs one peer for each line of input: its name, a file, its rows and columns, and an
# argument. The columns are y and then x. Replies with the seconds, and the summed loss
# or a jump's row.
suppressMessages(library(segmented))
suppressMessages(library(quantreg))
suppressMessages(library(strucchange))

peers <- list(
  segmented_glm = function(rows, family) {
    line <- eval(bquote(glm(y ~ x1, family = .(as.name(family)), data = rows)))
    fit <- segmented(line, seg.Z = ~x1)
    if (inherits(fit, "segmented")) deviance(fit) else NaN
  },
  segmented_columns = function(rows, unused) {
    fit <- segmented(lm(y ~ x1 + x2, data = rows), seg.Z = ~ x1 + x2)
    if (inherits(fit, "segmented")) sum(residuals(fit)^2) else NaN
  },
  breakpoints = function(rows, formula) {
    fit <- breakpoints(as.formula(formula), data = rows, h = 0.05, breaks = 1)
    breakpoints(fit, breaks = 1)$breakpoints
  },
  rq_grid = function(rows, tau) {
    tau <- as.numeric(tau)
    x <- rows$x1
    ends <- quantile(x, c(0.05, 0.95))
    min(sapply(seq(ends[1], ends[2], length.out = 100), function(threshold) {
      r <- rq.fit(cbind(1, x, pmax(x - threshold, 0)), rows$y, tau)$residuals
      sum(r * (tau - (r < 0)))
    }))
  }
)

requests <- file("stdin", "r")
while (length(line <- readLines(requests, 1))) {
  fields <- strsplit(line, "\t")[[1]]
  shape <- as.numeric(fields[3:4])
  values <- readBin(fields[2], "double", prod(shape))
  rows <- as.data.frame(matrix(values, shape[1], byrow = TRUE))
  names(rows) <- c("y", sprintf("x%d", seq_len(ncol(rows) - 1)))
  set.seed(0)
  began <- Sys.time()
  capture.output(
    loss <- try(suppressWarnings(peers[[fields[1]]](rows, fields[5])), silent = TRUE)
  )
  seconds <- as.numeric(Sys.time() - began, units = "secs")
  cat(sprintf("%.17g", c(seconds, if (is.numeric(loss)) loss else NaN)), "\n")
  flush(stdout())
}
