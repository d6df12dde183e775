# Fits one sample for each line of input: file, rows, columns, restarts, trim.
# Replies with the seconds taken, peak extra bytes, mean loss and threshold.
suppressMessages(library(segmented))
requests <- file("stdin", "r")
while (length(line <- readLines(requests, 1))) {
  fields <- strsplit(line, "\t")[[1]]
  numbers <- suppressWarnings(as.numeric(fields[-1]))
  values <- readBin(fields[1], "double", numbers[1] * numbers[2])
  rows <- as.data.frame(matrix(values, numbers[1], byrow = TRUE))
  names(rows) <- c("y", "x", sprintf("z%d", seq_len(ncol(rows) - 2)))
  options <- list(n.boot = numbers[3], alpha = numbers[4])
  control <- do.call(seg.control, options[!is.na(options)])
  line_fit <- call("lm", reformulate(names(rows)[-1], "y"), data = quote(rows))
  set.seed(0)
  before <- gc(reset = TRUE)["Vcells", "used"]
  began <- Sys.time()
  capture.output(fit <- try(suppressWarnings(
    segmented(eval(line_fit), seg.Z = ~x, control = control)
  ), silent = TRUE))
  seconds <- as.numeric(Sys.time() - began, units = "secs")
  bytes <- 8 * (gc()["Vcells", "max used"] - before)
  answer <- c(NaN, NaN)
  if (inherits(fit, "segmented")) {
    answer <- c(mean(residuals(fit)^2) / 2, fit$psi[1, "Est."])
  }
  cat(sprintf("%.17g", c(seconds, bytes, answer)), "\n")
  flush(stdout())
}
