// Reads ran-hep's weights in ROOT, and checks that they belong to the files at hand.
//
//    .L ran_weights.C
//    TChain *chain = ran_chain("out/weights.root");   // the run's own files, with the friend added
//    ran_add_friend(my_chain, "out/weights.root");    // or a chain of your own, if the files moved
//
// A friend tree of other or reordered files gives wrong numbers without an error. These throw instead.
#include <TChain.h>
#include <TFile.h>
#include <TObjString.h>
#include <TUUID.h>

#include <memory>
#include <sstream>
#include <stdexcept>
#include <string>
#include <vector>

struct RanInput {
   std::string uuid, entries, tree, path;
};

std::unique_ptr<TFile> ran_open(const char *path)
{
   std::unique_ptr<TFile> file(TFile::Open(path));
   if (!file || file->IsZombie())
      throw std::runtime_error(std::string("cannot open ") + path);
   return file;
}

// The files that a weight file follows, in order.
std::vector<RanInput> ran_inputs(const char *weights)
{
   std::unique_ptr<TObjString> text(ran_open(weights)->Get<TObjString>("inputs"));
   if (!text)
      throw std::runtime_error(std::string(weights) + " is not a weight file of ran-hep");
   std::vector<RanInput> inputs;
   std::istringstream lines(text->GetString().Data());
   for (RanInput in; std::getline(lines, in.uuid, '\t') && std::getline(lines, in.entries, '\t') &&
                     std::getline(lines, in.tree, '\t') && std::getline(lines, in.path);)
      inputs.push_back(in);
   return inputs;
}

// The UUID in the file's header. GetUUID() gives the top directory's, which need not be the same.
std::string ran_uuid(TFile &file)
{
   char header[75];
   file.ReadBuffer(header, 0, sizeof header);
   char *start = header + (file.GetVersion() < 1000000 ? 45 : 57);
   TUUID uuid;
   uuid.ReadBuffer(start);
   return uuid.AsString();
}

void ran_add_friend(TChain &chain, const char *weights)
{
   const auto inputs = ran_inputs(weights);
   const TObjArray &files = *chain.GetListOfFiles();
   if (files.GetEntries() != static_cast<int>(inputs.size()))
      throw std::runtime_error(std::string(weights) + " follows " + std::to_string(inputs.size()) +
                               " files, but the chain has " + std::to_string(files.GetEntries()));
   for (std::size_t i = 0; i < inputs.size(); ++i) {
      const auto file = ran_open(files[i]->GetTitle());
      const auto *tree = file->Get<TTree>(files[i]->GetName());
      if (!tree || ran_uuid(*file) != inputs[i].uuid || std::to_string(tree->GetEntries()) != inputs[i].entries)
         throw std::runtime_error(std::string(files[i]->GetTitle()) + " is not the file that " + weights +
                                  " expects in its place: " + inputs[i].path);
   }
   chain.AddFriend("RAN", weights);
}

TChain *ran_chain(const char *weights)
{
   const auto inputs = ran_inputs(weights);
   auto chain = std::make_unique<TChain>(inputs.at(0).tree.c_str());
   for (const auto &input : inputs)
      chain->AddFile(input.path.c_str(), TTree::kMaxEntries, input.tree.c_str());
   ran_add_friend(*chain, weights);
   return chain.release();
}
