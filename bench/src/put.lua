local requests, sent = {}, 0

function init()
  for key = 1, 1000 do
    local headers = { ["Content-Type"] = "FORM" }
    requests[key] = wrk.format("PUT", "PATH/key" .. key .. "QUERY", headers, "PREFIX" .. string.rep("v", 256))
  end
end

function request()
  sent = sent + 1
  return requests[sent % 1000 + 1]
end

function done(summary, latency)
  local e = summary.errors
  print(string.format("[%d, %d, %f, %d, %d]", e.connect + e.read + e.write + e.status + e.timeout,
    summary.requests, summary.duration / 1e6, latency:percentile(50), latency:percentile(99)))
end
